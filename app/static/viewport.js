// Where the picture lies on the screen: zooming and panning by wheel, pointer and keyboard.

import { byId } from "./dom.js";

const MOST_ZOOM = 7;
const KEY_STEP = 40;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

const [frame, zoom, split] = ["viewport", "zoom", "split"].map(byId);

/** `x` and `y` are the sample in the middle of the frame. A row is `aspect` columns tall. */
export const viewport = { width: 1, height: 1, aspect: 1, x: 0, y: 0, onchange() {}, onpoint() {} };

/** Screen pixels for each column. */
export function scale() {
  const { width, height, aspect } = viewport;
  return (
    Math.min(frame.clientWidth / width, frame.clientHeight / (height * aspect)) * 2 ** zoom.value
  );
}

export function toSample(left, top) {
  const [across, down] = [left - frame.clientWidth / 2, top - frame.clientHeight / 2];
  return [viewport.x + across / scale(), viewport.y + down / (scale() * viewport.aspect)];
}

/** Show a plane of this size. One of the same size as the last stays where it was. */
export function fit(width, height, aspect, keep) {
  const isSame = keep && width === viewport.width && height === viewport.height;
  Object.assign(viewport, { width, height, aspect }, isSame ? {} : { x: width / 2, y: height / 2 });
  if (!isSame) zoom.value = 0;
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
  zoom.value = Math.min(Math.max(Number(zoom.value) + steps, 0), MOST_ZOOM);
  const [newX, newY] = toSample(left, top);
  pan((newX - x) * scale(), (newY - y) * scale() * viewport.aspect);
}

function placeOf({ clientX, clientY }) {
  const { left, top } = frame.getBoundingClientRect();
  return [clientX - left, clientY - top];
}

zoom.max = MOST_ZOOM;
zoom.oninput = split.oninput = () => viewport.onchange();
new ResizeObserver(() => viewport.onchange()).observe(frame);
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

// Dragging the divider moves it, and dragging anywhere else pans.
let drag;
frame.onpointerdown = (event) => {
  drag = { onDivider: event.target.id === "divider", last: placeOf(event) };
  frame.setPointerCapture(event.pointerId);
  viewport.onpoint(...drag.last);
};
frame.onlostpointercapture = () => (drag = undefined);
frame.onpointermove = (event) => {
  const [left, top] = placeOf(event);
  if (!drag) return viewport.onpoint(left, top);
  if (drag.onDivider) split.value = (100 * left) / frame.clientWidth;
  pan(...(drag.onDivider ? [0, 0] : [left - drag.last[0], top - drag.last[1]]));
  drag.last = [left, top];
};
