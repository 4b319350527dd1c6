// The layers of the plots that the page and the report share, from a history as the API gives it.
"use strict";

const NOTHING = { x: [], y: [], sd: [] };

const seriesOf = ({ time, value, sd = [] }) => ({ x: time.map(Date.parse), y: value, sd });
const eachOf = (named = {}, change) => new Map(Object.entries(named).map(([name, one]) => [name, change(one)]));

/** With times as numbers, and each group of series as a map by name. */
function parsed({ trends, signals, filled, truth, quality, lab = [], marks = [] }) {
  return {
    trends: eachOf({ ...trends, ...signals }, seriesOf),
    filled: eachOf(filled, seriesOf),
    truth: eachOf(truth, seriesOf),
    quality: quality ? seriesOf(quality) : NOTHING,
    lab: lab.map((check) => ({ ...check, time: Date.parse(check.time) })),
    marks: marks.map((mark) => ({ ...mark, time: Date.parse(mark.time), until: Date.parse(mark.until) })),
  };
}

const line = (name, series = NOTHING, look = {}) => ({ kind: "line", name, fits: true, ...series, ...look });
const band = (name, series = NOTHING, look = {}) => ({ kind: "band", name, ...series, ...look });
const points = (name, series = NOTHING, look = {}) => ({ kind: "points", name, fits: true, ...series, ...look });
const quality = (history) => ({ kind: "quality", name: "quality", ...history.quality });

/** Layers that only widen the scale, so that plots side by side can be compared. */
const unseen = (layers) => layers.filter((layer) => layer.fits).map((layer) => ({ ...layer, kind: "unseen", name: "" }));

/** `valueOf` gives a check's place on the y axis. */
function labPoints(checks, valueOf) {
  const chosen = (outliers) => checks.filter((check) => (check.verdict === "outlier") === outliers);
  const [trusted, outliers] = [false, true].map((one) => ({ x: chosen(one).map((check) => check.time), y: chosen(one).map(valueOf) }));
  return [
    points("lab", trusted, { shape: "circle", label: "lab" }),
    points("outliers", outliers, { shape: "cross", label: "outlier", colour: "bad", fits: false }),
  ];
}

/** `trend` is an estimate or a disturbance as the unit's outline has it. */
function trendLayers(history, trend) {
  const [series, filled] = [history.trends.get(trend.name), history.filled.get(trend.name)];
  const labs = new Map(Object.entries(trend.labs));
  const checks = history.lab.filter(({ signal }) => labs.has(signal));
  return [
    band("band", series),
    band("filled band", filled, { colour: "later-band" }),
    line("estimate", series),
    line("truth", history.truth.get(trend.name), { label: "true", colour: "true", dash: [3, 3] }),
    line("filled", filled, { label: "filled in later", colour: "later" }),
    ...labPoints(checks, ({ signal, value }) => labs.get(signal)[0] * value + labs.get(signal)[1]),
    quality(history),
  ];
}

/** An input is a line. A measurement's readings are dots, beside what was predicted for each. */
function signalLayers(history, name) {
  const [read, predicted] = ["read", "predicted"].map((kind) => history.trends.get(`${kind} ${name}`));
  if (!predicted) return [line("read", read)];
  return [
    band("band", predicted),
    points("read", read, { label: "read", shape: "dot", colour: "true" }),
    line("predicted", predicted, { label: "predicted", width: 1 }),
    quality(history),
  ];
}

/** `profile()` gives the `position`, `value` and `sensors` of a tube, and any layers `behind` them. */
function profileChart(element, profile) {
  const chart = new Chart(element, () => {
    const { position = [], value = [], sensors = [], behind = [] } = profile() ?? {};
    const read = { x: sensors.map((sensor) => sensor.position), y: sensors.map((sensor) => sensor.value) };
    return {
      layers: [...behind, line("profile", { x: position, y: value }), points("sensors", read, { shape: "diamond", label: "read" })],
      across: [0, 1.02 * Math.max(position.at(-1) ?? 1, ...read.x)],
      ticks: (range, most) => numberTicks(range, most + 1, " m"),
    };
  });
  element.onpointermove = (event) => chart.frame && chart.point(chart.placeOf(event), `${written(chart.placeOf(event), chart.reach / REACH)} m`);
  element.onpointerleave = () => chart.point(null);
  return chart;
}
