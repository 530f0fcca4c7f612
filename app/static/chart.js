// A line plot with ticks, names, zoom and a readout.

import { element } from "./dom.js";
import { brief, exact } from "./words.js";

const MARGIN = { left: 68, right: 14, top: 8, bottom: 38 };
const SETTLE_MS = 150;
// From this many samples on, the service has thinned a curve, and a zoom asks it for more.
const THINNED = 2000;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  return low < high
    ? [low, high]
    : [low - (Math.abs(low) || 1) / 2, high + (Math.abs(low) || 1) / 2];
}

/** About `count` round numbers in a range. */
function ticks([low, high], count, least = 0) {
  const rough = (high - low) / count;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max([1, 2, 5, 10].find((n) => n * decade >= 0.75 * rough) * decade, least);
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 50);
  return Array.from({ length }, (_, n) => Number(((first + n) * step).toPrecision(14)));
}

const label = (value) =>
  value && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e6)
    ? value.toExponential().replace("+", "")
    : String(value);

const colourOf = (curves, curve) =>
  curve.isFaint
    ? "var(--faint)"
    : `hsl(${210 + 137.5 * curves.filter((own) => !own.isFaint).indexOf(curve)} 70% var(--ink-level))`;

/** Makes a plot of an `svg`. Its `show` takes curves of `{name, x, y}`, where null is a gap. */
export function chart(svg) {
  const names = element("div", { id: `${svg.id}-names`, className: "row names" });
  const readout = element("span", { id: `${svg.id}-readout`, className: "quiet" });
  const reset = element("button", { type: "button", onclick: () => zoomTo(whole) }, "Show all");
  svg.after(names, element("div", { className: "row spread readout" }, readout, reset));
  svg.tabIndex = 0;
  let plot = { curves: [] };
  let whole, range, detail, settling, dragged;

  const width = () => Math.max(svg.clientWidth - MARGIN.left - MARGIN.right, 1);
  const toX = (left) => range[0] + ((left - MARGIN.left) / width()) * (range[1] - range[0]);
  const leftOf = (x) => MARGIN.left + (width() * (x - range[0])) / (range[1] - range[0]);
  const placeOf = (event) => event.clientX - svg.getBoundingClientRect().left;
  const shown = () => detail ?? plot.curves;

  function draw() {
    svg.replaceChildren();
    reset.hidden = !plot.curves.length || String(range) === String(whole);
    if (!plot.curves.length || !svg.clientWidth) return;
    const [right, bottom] = [MARGIN.left + width(), svg.clientHeight - MARGIN.bottom];
    const values = shown().flatMap(({ x, y }) =>
      y.filter((value, n) => value !== null && x[n] >= range[0] && x[n] <= range[1]),
    );
    const [least, most] = extent(plot.isStems ? [0, ...values] : values);
    const isLog = plot.mayBeLog && least > 0 && most > 200 * least;
    const warp = isLog ? Math.log10 : Number;
    const room = (warp(most) - warp(least)) / 25;
    const [low, high] = [warp(least) - room, warp(most) + room];
    const topOf = (y) => bottom - ((bottom - MARGIN.top) * (warp(y) - low)) / (high - low);

    for (const tick of ticks([low, high], bottom / 55, isLog ? 1 : 0)) {
      const value = isLog ? Number(`1e${tick}`) : tick;
      svg.append(
        shape("line", { x1: MARGIN.left, x2: right, y1: topOf(value), y2: topOf(value) }),
        shape("text", { x: MARGIN.left - 6, y: topOf(value) + 4, class: "y" }, label(value)),
      );
    }
    const isCount = ["index", "iteration"].includes(plot.xName);
    for (const tick of ticks(range, width() / 80, isCount ? 1 : 0))
      svg.append(
        shape("line", { x1: leftOf(tick), x2: leftOf(tick), y1: MARGIN.top, y2: bottom + 4 }),
        shape("text", { x: leftOf(tick), y: bottom + 17, class: "x" }, label(tick)),
      );
    svg.append(
      shape("text", { x: MARGIN.left + width() / 2, y: bottom + 34, class: "title" }, plot.xName),
    );

    // An inner svg cuts off what lies beyond the range.
    const box = [MARGIN.left, 0, width(), bottom];
    const inner = shape("svg", {
      x: box[0],
      width: box[2],
      height: box[3],
      viewBox: box.join(" "),
    });
    for (const curve of shown()) {
      const steps = curve.y.map((y, n) => {
        if (y === null) return "";
        const [left, top] = [leftOf(curve.x[n]).toFixed(2), topOf(y).toFixed(2)];
        if (plot.isStems) return `M${left},${topOf(0)}V${top}`;
        return (curve.y[n - 1] ?? null) === null ? `M${left},${top}h0` : `L${left},${top}`;
      });
      inner.append(shape("path", { d: steps.join(""), stroke: colourOf(shown(), curve) }));
    }
    svg.append(inner, shape("rect", { y: MARGIN.top, height: bottom - MARGIN.top, width: 0 }));
  }

  function zoomTo([low, high]) {
    const span = Math.min(high - low, whole[1] - whole[0]);
    if (!(span > 1e-9 * Math.max(Math.abs(low), whole[1] - whole[0]))) return;
    const start = Math.min(Math.max(low, whole[0]), whole[1] - span);
    [range, detail] = [span < whole[1] - whole[0] ? [start, start + span] : whole, null];
    draw();
    clearTimeout(settling);
    const asked = range;
    // The thinned curve is made of true samples too, so it stays if no more come.
    const refine = async () => {
      const curves = await plot.refine(...asked).catch(() => null);
      if (asked === range) ((detail = curves), draw());
    };
    if (plot.refine && range !== whole && plot.curves.some(({ x }) => x.length >= THINNED / 2))
      settling = setTimeout(refine, SETTLE_MS);
  }

  const zoomAt = (x, factor) => zoomTo(range.map((end) => x + (end - x) * factor));

  /** Say the samples that lie nearest to a place, and mark it; or mark the stretch being dragged. */
  function point(left) {
    if (!shown()[0]?.x.length || !svg.lastChild) return;
    // Among zeros, a stem is what the user is pointing at.
    const reach = plot.isStems ? (6 * (range[1] - range[0])) / width() : 0;
    const nearest = ({ x, y }) => {
      const away = (n) => Math.abs(x[n] - toX(left)) - (y[n] ? reach : 0);
      return x.reduce((best, _, n) => (away(n) < away(best) ? n : best), 0);
    };
    const [first] = shown().map((curve) => curve.x[nearest(curve)]);
    const texts = shown()
      .slice(0, 16)
      .map((curve) => {
        const n = nearest(curve);
        const value = curve.dtype ? exact(curve.y[n], curve.dtype) : brief(curve.y[n]);
        return `${curve.name || "Value"}: ${value}${curve.x[n] === first ? "" : ` at ${curve.x[n]}`}`;
      });
    readout.textContent = [`${plot.xName} ${Number(first.toPrecision(12))}`, ...texts].join(" · ");
    const ends = dragged === undefined ? [leftOf(first)] : [dragged, left];
    svg.lastChild.setAttribute("x", Math.min(...ends));
    svg.lastChild.setAttribute("width", Math.max(...ends) - Math.min(...ends) || 1);
  }

  svg.onpointerdown = (event) => {
    svg.setPointerCapture(event.pointerId);
    point((dragged = placeOf(event)));
  };
  svg.onpointermove = (event) => point(placeOf(event));
  svg.onpointerup = (event) => {
    const ends = [dragged, placeOf(event)].sort((a, b) => a - b);
    if (whole && ends[1] - ends[0] > 8) zoomTo(ends.map(toX));
  };
  svg.onlostpointercapture = () => (dragged = undefined);
  svg.ondblclick = reset.onclick;
  svg.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      if (whole) zoomAt(toX(placeOf(event)), 2 ** Math.min(Math.max(event.deltaY / 200, -1), 1));
    },
    { passive: false },
  );
  svg.onkeydown = (event) => {
    const factor = { "+": 0.5, "=": 0.5, "-": 2 }[event.key];
    const shift = { ArrowLeft: -0.1, ArrowRight: 0.1 }[event.key];
    if (!whole || !(factor || shift)) return;
    event.preventDefault();
    if (factor) zoomAt((range[0] + range[1]) / 2, factor);
    else zoomTo(range.map((end) => end + shift * (range[1] - range[0])));
    point(MARGIN.left + width() / 2);
  };
  new ResizeObserver(draw).observe(svg);

  return {
    /** `refine` gives the curves within a range, and `keep` leaves the zoom as it is. */
    show(next) {
      const zoomed = next.keep && range !== whole && range;
      [plot, detail] = [next, null];
      readout.textContent = next.curves.length ? "Point to read values, and drag to zoom." : "";
      const named = next.curves.filter(({ name }) => name);
      names.replaceChildren(
        ...named.map((curve) => {
          const entry = element("span", {}, curve.name);
          entry.style.borderColor = colourOf(next.curves, curve);
          return entry;
        }),
      );
      range &&= [...range];
      if (!next.curves.length) return draw();
      range = whole = extent(next.curves.flatMap(({ x }) => x));
      if (zoomed) zoomTo(zoomed);
      else draw();
    },
  };
}
