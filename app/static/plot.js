// Line plots: one column of a job's history by iteration, and the spectra of an unmixing.

import { byId, element, fillSelect } from "./dom.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [62, 392, 10, 146];
const COUNTERS = ["iteration", "channel", "measurement"];

export function showHistory(columns, rows) {
  const select = byId("column");
  const names = columns.filter((name) => !COUNTERS.includes(name));
  fillSelect(select, names, names[0]);
  select.onchange = () => draw(rows.map((row) => [row[0], row[columns.indexOf(select.value)]]));
  select.onchange();
}

/** Each column of `rows` as a curve over the bands, with gaps where a band was left out. */
export function showSpectra(names, rows) {
  const values = rows.flat().filter((value) => value !== null);
  const low = values.reduce((a, b) => Math.min(a, b), 0);
  const high = values.reduce((a, b) => Math.max(a, b));
  const x = (band) => LEFT + ((RIGHT - LEFT) * band) / (rows.length - 1 || 1);
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * (value - low)) / (high - low || 1);
  const colour = (index) => `hsl(${(210 + 137.5 * index) % 360} 65% 45%)`;
  const curve = (index) =>
    rows.map((row, band) => {
      const pen = (rows[band - 1]?.[index] ?? null) === null ? "M" : "L";
      return row[index] === null ? "" : `${pen}${x(band)},${y(row[index])}`;
    });
  byId("spectra").replaceChildren(
    ...[low, high].map((value) =>
      shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, label(value)),
    ),
    shape("text", { x: LEFT, y: 165 }, 1),
    shape("text", { x: RIGHT, y: 165, "text-anchor": "end" }, `band ${rows.length}`),
    ...names.map((_, index) =>
      shape("path", { d: curve(index).join(""), fill: "none", stroke: colour(index) }),
    ),
  );
  byId("spectra-names").replaceChildren(
    ...names.map((name, index) => {
      const entry = element("span", {}, name);
      entry.style.borderBottom = `3px solid ${colour(index)}`;
      return entry;
    }),
  );
}

function draw(history) {
  const points = history.filter(([, value]) => value !== null);
  if (!points.length)
    return byId("plot").replaceChildren(
      shape("text", { x: LEFT, y: 80 }, "No iteration was needed."),
    );
  const extreme = (pick, axis) =>
    points.reduce((best, point) => pick(best, point[axis]), points[0][axis]);
  const [first, last, low, high] = [
    extreme(Math.min, 0),
    extreme(Math.max, 0),
    extreme(Math.min, 1),
    extreme(Math.max, 1),
  ];
  const [warp, unwarp] = low > 0 && high > 20 * low ? [Math.log, Math.exp] : [Number, Number];
  const span = warp(high) - warp(low);
  const x = (step) => LEFT + ((RIGHT - LEFT) * (step - first)) / (last - first || 1);
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * (warp(value) - warp(low))) / (span || 1);

  // Each channel starts counting again, and gets a line of its own.
  const lines = [];
  points.forEach(([step, value], index) => {
    const place = `${x(step)},${y(value)}`;
    if (!index || step <= points[index - 1][0]) lines.push([place]);
    lines.at(-1).push(place);
  });
  const ticks = (span ? [0, 0.5, 1] : [0]).map((share) => unwarp(warp(low) + share * span));
  byId("plot").replaceChildren(
    ...ticks.map((value) => shape("line", { x1: LEFT, x2: RIGHT, y1: y(value), y2: y(value) })),
    ...ticks.map((value) =>
      shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, label(value)),
    ),
    shape("text", { x: LEFT, y: 165 }, first),
    shape("text", { x: RIGHT, y: 165, "text-anchor": "end" }, `iteration ${last}`),
    ...lines.map((line) => shape("polyline", { points: line.join(" ") })),
  );
}

/** Three digits, in few enough characters for the margin. */
const label = (value) =>
  value && Math.abs(value) < 0.01 ? value.toExponential(2) : value.toPrecision(3);

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}
