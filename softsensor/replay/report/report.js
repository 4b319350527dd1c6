// Draws the plots of a report. Those of one run show the same stretch of time, and share a cursor.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const clock = new Clock(data.zone);
const histories = data.histories.map((history) => ({ ...history, ...parsed(history) }));

const peersOf = (history) => histories.filter((other) => other.run === history.run);

function residualLayers(history, { residuals: signal, factor }) {
  const checks = history.lab.filter((check) => check.signal === signal && check.predicted != null).sort((a, b) => a.time - b.time);
  const zero = { x: checks.map((check) => check.time), y: checks.map(() => 0), sd: checks.map((check) => check.sd && factor * check.sd) };
  return [
    band("band", zero, { fits: true }),
    { kind: "level", name: "zero", level: 0, width: 1 },
    ...labPoints(checks, (check) => factor * (check.predicted - check.value)),
  ];
}

function rawLayers(history, { raw: index }) {
  const { good, bad } = history.readings[index];
  const read = seriesOf(good);
  return [
    line("read", read, { width: 1 }),
    points("dots", read.x.length > 500 ? NOTHING : read, { shape: "dot", silent: true }),
    points("bad", { x: bad.map(Date.parse), y: bad.map(() => -Infinity) }, { shape: "cross", label: "bad", colour: "bad", fits: false }),
  ];
}

/** By the attribute that names a plot's subject. */
const OVER_TIME = {
  trend: (history, { outline }) => trendLayers(history, JSON.parse(outline)),
  signal: (history, { signal }) => signalLayers(history, signal),
  residuals: residualLayers,
  raw: rawLayers,
};

function addOverTime(view, plot, history) {
  const layersOf = (one) => OVER_TIME[Object.keys(OVER_TIME).find((kind) => kind in plot.dataset)](one, plot.dataset);
  const others = peersOf(history).filter((other) => other !== history);
  let layers;
  view.add(plot, () => (layers ??= [...layersOf(history), ...unseen(others.flatMap(layersOf))]), { marks: () => history.marks });
}

function addAlongTube(slider, plot, history) {
  const of = (moment) => moment?.of[plot.dataset.profile];
  const curves = ({ profiles, positions }) => profiles.map((moment) => line("other", { x: positions, y: of(moment)?.value ?? [] }));
  const faint = curves(history).filter((_, i) => i % 4 === 0).map((curve) => ({ ...curve, colour: "band", width: 1, silent: true }));
  const behind = [...faint, ...unseen(peersOf(history).flatMap(curves))];
  const chart = profileChart(plot, () => ({ position: history.positions, ...of(history.profiles[slider.value]), behind }));
  slider.addEventListener("input", () => chart.refresh());
}

function setUpSlider(slider) {
  const { profiles } = histories[slider.dataset.run];
  slider.max = Math.max(profiles.length - 1, 0);
  slider.value = profiles.length >> 1;
  slider.oninput = () => (slider.nextElementSibling.value = profiles.length ? clock.text(Date.parse(profiles[slider.value].time)) : "");
  slider.oninput();
}

document.querySelectorAll(".moment input").forEach(setUpSlider);
const views = new Map();
for (const plot of document.querySelectorAll(".plot")) {
  const history = histories[plot.dataset.run];
  const [start, end] = [history.start, history.end].map(Date.parse);
  if (!views.has(history.run)) views.set(history.run, new TimeView(clock, [start, Math.max(end, start + SECOND)]));
  if (plot.dataset.profile) addAlongTube(plot.closest("section").querySelector(".moment input"), plot, history);
  else addOverTime(views.get(history.run), plot, history);
}
