// Where the picture lies on the screen: zooming and panning by wheel, pointer and keyboard.

import { byId } from "./dom.js";

// In doublings: the most that one sample is enlarged, and the least that the whole picture may be.
const [MOST_ENLARGED, LEAST_RANGE] = [6, 3];
const KEY_STEP = 40;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

const [frame, zoom, split] = ["viewport", "zoom", "split"].map(byId);

/** `x` and `y` are the sample in the middle of the frame. A row is `aspect` columns tall. */
export const viewport = { width: 1, height: 1, aspect: 1, x: 0, y: 0, onchange() {}, onpoint() {} };

/** The screen pixels for each column at which the whole picture just fits. */
function fitting() {
  const { width, height, aspect } = viewport;
  return Math.min(frame.clientWidth / width, frame.clientHeight / (height * aspect)) || 1;
}

/** The zoom counts doublings from there. */
let doublings = 0;
export const scale = () => fitting() * 2 ** doublings;
const oneToOne = () => -Math.log2(fitting());

function setZoom(value) {
  const [min, max] = [Math.min(oneToOne(), 0), Math.max(oneToOne() + MOST_ENLARGED, LEAST_RANGE)];
  doublings = Math.min(Math.max(value, min), max);
  Object.assign(zoom, { min, max, value: doublings });
  byId("zoom-marks").replaceChildren(new Option("1:1", oneToOne()));
  byId("zoom-level").textContent = `${Math.round(100 * scale())} %`;
}

export function toSample(left, top) {
  const [across, down] = [left - frame.clientWidth / 2, top - frame.clientHeight / 2];
  return [viewport.x + across / scale(), viewport.y + down / (scale() * viewport.aspect)];
}

/** Show a plane of this size. One of the same size as the last stays where it was. */
export function fit(width, height, aspect, keep) {
  const isSame = keep && width === viewport.width && height === viewport.height;
  Object.assign(viewport, { width, height, aspect }, isSame ? {} : { x: width / 2, y: height / 2 });
  setZoom(isSame ? doublings : 0);
}

function pan(across, down) {
  const within = (value, size) => Math.min(Math.max(value, 0), size);
  viewport.x = within(viewport.x - across / scale(), viewport.width);
  viewport.y = within(viewport.y - down / (scale() * viewport.aspect), viewport.height);
  viewport.onchange();
}

/** Zoom by `steps` doublings, and keep the sample at this place of the frame where it is. */
function zoomAt(steps, left = frame.clientWidth / 2, top = frame.clientHeight / 2) {
  const [x, y] = toSample(left, top);
  setZoom(doublings + steps);
  const [newX, newY] = toSample(left, top);
  pan((newX - x) * scale(), (newY - y) * scale() * viewport.aspect);
}

function placeOf({ clientX, clientY }) {
  const { left, top } = frame.getBoundingClientRect();
  return [clientX - left, clientY - top];
}

zoom.oninput = () => zoomAt(zoom.value - doublings);
split.oninput = () => viewport.onchange();
byId("actual-size").onclick = () => zoomAt(oneToOne() - doublings);
new ResizeObserver(() => frame.clientWidth && zoomAt(0)).observe(frame);
frame.addEventListener(
  "wheel",
  (event) => {
    event.preventDefault();
    zoomAt(
      -Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY) / 200 + 0.05, 0.5),
      ...placeOf(event),
    );
  },
  { passive: false },
);
frame.onkeydown = (event) => {
  const steps = { "+": 0.5, "=": 0.5, "-": -0.5 }[event.key];
  if (steps) zoomAt(steps);
  else if (ARROWS[event.key]) pan(...ARROWS[event.key].map((sign) => sign * KEY_STEP));
  else return;
  event.preventDefault();
  viewport.onpoint(frame.clientWidth / 2, frame.clientHeight / 2);
};

// Dragging the divider moves it, dragging anywhere else pans, and two fingers also zoom.
const fingers = new Map();
let isOnDivider;

/** The middle of the fingers, and how far apart they are. */
function grip() {
  const [first, second = first] = fingers.values();
  const middle = first.map((own, axis) => (own + second[axis]) / 2);
  return [middle, Math.hypot(first[0] - second[0], first[1] - second[1])];
}

frame.onpointerdown = (event) => {
  fingers.set(event.pointerId, placeOf(event));
  isOnDivider = fingers.size === 1 && event.target.id === "divider";
  frame.setPointerCapture(event.pointerId);
  viewport.onpoint(...placeOf(event));
};
frame.onpointerup = frame.onpointercancel = (event) => fingers.delete(event.pointerId);
frame.onpointermove = (event) => {
  if (!fingers.has(event.pointerId)) return viewport.onpoint(...placeOf(event));
  const [[oldLeft, oldTop], oldSpread] = grip();
  fingers.set(event.pointerId, placeOf(event));
  const [[left, top], spread] = grip();
  if (isOnDivider) split.value = (100 * left) / frame.clientWidth;
  pan(...(isOnDivider ? [0, 0] : [left - oldLeft, top - oldTop]));
  if (spread && oldSpread) zoomAt(Math.log2(spread / oldSpread), left, top);
};
