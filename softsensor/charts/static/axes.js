// Where an axis has its ticks, and how numbers and times are written. Times are milliseconds since 1970.
"use strict";

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const MONTH = 30 * DAY;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const TIME_STEPS = [
  [SECOND, [0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30]],
  [MINUTE, [1, 2, 5, 10, 15, 30]],
  [HOUR, [1, 2, 3, 6, 12]],
  [DAY, [1, 2, 7, 14]],
  [MONTH, [1, 3, 6, 12, 24, 60, 120, 600]],
].flatMap(([unit, counts]) => counts.map((count) => count * unit));

/** The clocks of one time zone, whatever the browser's own. A "wall" time is what they show, read as if in UTC. */
class Clock {
  #format;
  #offsets = new Map();

  constructor(zone) {
    this.#format = new Intl.DateTimeFormat("sv-SE", { timeZone: zone, dateStyle: "short", timeStyle: "medium" });
  }

  /** "2026-03-01 14:05:00" */
  text(time) {
    return new Date(time + this.#offset(time)).toISOString().slice(0, 19).replace("T", " ");
  }

  /** The time at which the clocks show `text`, or NaN. */
  read(text) {
    const wall = Date.parse(`${text.replace(" ", "T")}Z`);
    return Number.isNaN(wall) ? wall : this.#fromWall(wall);
  }

  /** At most about `most` round times, each as [time, label]. */
  ticks([start, end], most) {
    const step = TIME_STEPS.find((one) => (end - start) / one <= most) ?? TIME_STEPS.at(-1);
    const offset = this.#offset(start);
    let times;
    if (step >= MONTH) {
      const months = [start, end + MONTH].map((time) => new Date(time + offset)).map((day) => 12 * day.getUTCFullYear() + day.getUTCMonth());
      times = multiples(months, step / MONTH).map((month) => this.#fromWall(Date.UTC(Math.floor(month / 12), month % 12)));
    } else {
      // Short steps go by elapsed time, so that an hour which the clocks repeat has its ticks twice.
      const walls = multiples([start + offset - HOUR * (step > HOUR), end + offset + HOUR * (step > HOUR)], step);
      times = walls.map((wall) => (step > HOUR ? this.#fromWall(wall) : wall - offset));
    }
    return times.filter((time) => start <= time && time <= end).map((time) => [time, this.#label(time, step)]);
  }

  #label(time, step) {
    const wall = new Date(time + this.#offset(time));
    const month = MONTHS[wall.getUTCMonth()];
    if (step >= MONTH) return `${month} ${wall.getUTCFullYear()}`;
    if (step >= DAY || wall % DAY === 0) return `${wall.getUTCDate()} ${month}`;
    return wall.toISOString().slice(11, step >= MINUTE ? 16 : step >= SECOND ? 19 : 21);
  }

  #fromWall(wall) {
    return wall - this.#offset(wall - this.#offset(wall));
  }

  #offset(time) {
    const quarter = Math.floor(time / (15 * MINUTE)) * 15 * MINUTE;
    if (!this.#offsets.has(quarter)) {
      this.#offsets.set(quarter, Date.parse(`${this.#format.format(quarter).replace(" ", "T")}Z`) - quarter);
    }
    return this.#offsets.get(quarter);
  }
}

function multiples([low, high], step) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

/** At most about `most` round numbers, each as [number, label]. */
function numberTicks([low, high], most, suffix = "") {
  const least = (high - low) / most;
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].find((one) => one * decade >= least) * decade;
  return multiples([low, high], step).map((value) => [value, written(value, step, Math.max(-low, high)) + suffix]);
}

/** Down to the first digit of `finest`. Numbers of a `size` far from one get an exponent. */
function written(value, finest = Math.abs(value) / 1e4 || 1, size = Math.abs(value)) {
  const last = Math.floor(Math.log10(finest) + 1e-9);
  if (Math.abs(value) < 10 ** last / 2) value = 0;
  if (!size || (1e-4 <= size && size < 1e7)) return value.toFixed(Math.min(Math.max(-last, 0), 12));
  return value ? value.toExponential(Math.min(Math.max(Math.floor(Math.log10(Math.abs(value))) - last, 0), 8)) : "0";
}
