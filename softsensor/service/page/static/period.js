// The controls that choose the time shown. The choice is kept in the address, for a link or a wall display.
"use strict";

class Period {
  span = null; // in ms while it follows the present, and null while it shows the past
  #usual;
  #buttons = [...document.querySelectorAll("#spans button")];

  /** `present()` is the unit's time, and `onChange` is told when the user has chosen another stretch. */
  constructor(clock, { shortest, present, onChange }) {
    Object.assign(this, { clock, present, onChange });
    this.#usual = SECOND * this.#buttons.find((button) => button.getAttribute("aria-pressed") === "true").value;
    const home = () => this.follow(this.#usual);
    const view = (this.view = new TimeView(clock, [0, 1], { shortest, onMove: () => this.#moved(), onHome: home }));
    const on = (selector, act) => document.querySelector(selector).addEventListener("click", act);
    const zoom = (factor) => (this.span ? this.follow(Math.max(this.span * factor, shortest)) : view.zoom(factor));
    for (const button of this.#buttons) button.addEventListener("click", () => this.follow((this.#usual = SECOND * button.value)));
    on("#earlier", () => view.pan(-view.span / 2));
    on("#later", () => view.pan(view.span / 2));
    on("#wider", () => zoom(2));
    on("#closer", () => zoom(0.5));
    on("#past button", home);
    on("#choose-dates", () => this.#offerDates(document.getElementById("dates").hidden));
    document.getElementById("dates").addEventListener("submit", (event) => this.#takeDates(event));
    addEventListener("hashchange", () => this.fromAddress());
  }

  fromAddress() {
    const text = location.hash.slice(1);
    const [start, end] = text.split("/").map(Date.parse);
    if (start < end) this.view.move(start, end);
    else this.follow(text > 0 ? Math.max(SECOND * text, this.view.shortest) : this.span ?? this.#usual);
  }

  follow(span) {
    this.span = Math.min(span, 100 * 365 * DAY);
    this.keepUp();
    this.view.show();
    this.#changed(this.span / SECOND);
  }

  /** With the present, if that is what it shows. The next painting shows it. */
  keepUp() {
    if (this.span) this.view.range = [this.present() - this.span, this.present()];
  }

  /** Moving up to the present follows it again. */
  #moved() {
    const [start, end] = this.view.range.map(Math.round);
    if (end >= this.present()) return this.follow(end - start);
    this.span = null;
    this.#changed(`${iso(start)}/${iso(end)}`);
  }

  #changed(address) {
    for (const button of this.#buttons) button.setAttribute("aria-pressed", SECOND * button.value === this.span);
    const [start, end] = this.view.range.map((time) => this.clock.text(time));
    const past = document.getElementById("past");
    past.firstElementChild.textContent = `The trends show ${start} to ${end}. All else is of now.`;
    past.hidden = this.span !== null;
    document.getElementById("later").disabled = this.span !== null;
    this.address = `#${address}`;
    this.onChange();
  }

  #offerDates(shown) {
    const form = document.getElementById("dates");
    [form.elements.start.value, form.elements.end.value] = this.view.range.map((time) => this.clock.text(time).replace(" ", "T"));
    [form.hidden, form.querySelector("output").value] = [!shown, ""];
    document.getElementById("choose-dates").setAttribute("aria-expanded", shown);
  }

  #takeDates(event) {
    event.preventDefault();
    const { elements } = event.target;
    const [start, end] = [elements.start, elements.end].map((input) => this.clock.read(input.value));
    const problem = !(start < end) ? "The start must be before the end." : start >= this.present() ? "The start is in the future." : "";
    event.target.querySelector("output").value = problem && `✕ ${problem}`;
    if (problem) return;
    this.view.move(start, Math.min(end, this.present()));
    this.#offerDates(false);
  }
}
