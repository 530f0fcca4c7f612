// Before and after, from the job's own values: planes, projections, channels and contrast.

import { byId, element, say } from "./dom.js";
import { colourBar, fetchTile, mapRamp, paint, tintRamp } from "./painting.js";
import { Scope } from "./state.js";
import { fit, scale, toSample, viewport } from "./viewport.js";
import { exact } from "./words.js";

const COARSEST = 1024;
// Up to this many channels are shown together. More are bands, which are shown one at a time.
const MOST_TOGETHER = 6;
// A result that is this many times brighter than its data gets a scale of its own at first.
const MUCH_BRIGHTER = 3;
const [SETTLE_MS, POINTING_MS] = [120, 30];
// A point's ring has a radius of so many samples, but of no fewer pixels on the screen.
const [MARK_SAMPLES, MARK_PIXELS, MARK_COLOUR] = [3, 4, "#ffa500"];
const INVITATION = "Point at the picture to read its values.";

const [frame, canvas, view, plane, time, band] = [
  "viewport",
  "canvas",
  "view",
  "plane",
  "time",
  "band",
].map(byId);
const [black, white, log, shared, split] = ["black", "white", "log", "shared", "split"].map(byId);

/** Each side has a `name`, a `path`, its `overview`, and a `coarse` and perhaps a `fine` tile. */
let sides = [];
let isMaps, pointer, points;
/** What belongs to the plane in view; and within that, to the zoom and to the pointer's place. */
let [viewing, zooming, pointing] = [new Scope(), new Scope(), new Scope()];

const last = () => sides.at(-1).overview;
const isTogether = () => !isMaps && last().sizes.C <= MOST_TOGETHER;

/** Show one side or two, and offer to mark the points `found`. With no side, the picture goes. */
export function showImages(own, maps, keepsView, found = []) {
  [sides, isMaps, pointer, points] = [own, maps, undefined, found];
  clear();
  byId("marks-control").hidden = !points.length;
  say("marks-label", points.length === 1 ? "Mark the point" : `Mark the ${points.length} points`);
  if (!sides.length) return;
  if (!keepsView) resetControls();
  // Two results differ only by what their runs did, so they share one contrast.
  const areRuns = sides.length > 1 && !sides.some((side) => side.isData);
  shared.checked ||= areRuns;
  byId("shared-control").hidden = sides.length === 1 || areRuns;
  byId("split-control").hidden = byId("divider").hidden = sides.length === 1;
  ["left", "right"].forEach((id, n) => say(`${id}-name`, sides.length > 1 ? sides[n].name : ""));
  load(keepsView);
}

/** Drop all that belongs to the plane in view, but for its picture. */
function leavePlane() {
  [viewing, zooming, pointing] = [viewing, zooming, pointing].map((scope) => scope.renewed());
  say("readout", INVITATION);
  say("unseen", "");
}

function clear() {
  leavePlane();
  for (const side of sides) Object.assign(side, { coarse: undefined, fine: undefined });
  canvas.getContext("2d").clearRect(0, 0, canvas.width, canvas.height);
  byId("bars").replaceChildren();
}

function resetControls() {
  const { sizes, channels, is_colour: isColour, richest_plane: richest } = last();
  const boxes = channels.slice(0, MOST_TOGETHER).map(({ name, colour }) => {
    const box = element("input", { type: "checkbox", checked: true, onchange: () => load() });
    const swatch = element("span", { className: "swatch" });
    swatch.style.background = colour;
    return element("label", {}, box, swatch, name);
  });
  byId("channels").replaceChildren(...boxes);
  byId("channels").hidden = isColour || sizes.C === 1 || !isTogether();
  band.replaceChildren(...channels.map(({ name }, index) => new Option(name, index)));
  Object.assign(time, { max: sizes.T - 1, value: 0 });
  Object.assign(plane, { max: sizes.Z - 1, value: richest });
  [view.value, black.value, white.value, split.value, log.checked] = ["xy", 0, 50, 50, false];
  const [before, after] = [sides[0].overview, last()].map(
    ({ channels: [{ low, high }] }) => high - low,
  );
  shared.checked = after < MUCH_BRIGHTER * before;
  const wanted = {
    band: !isTogether(),
    time: sizes.T > 1,
    view: sizes.Z > 1,
  };
  for (const [name, isWanted] of Object.entries(wanted)) byId(`${name}-control`).hidden = !isWanted;
}

function shownChannels() {
  if (!isTogether()) return [Number(band.value)];
  const boxes = [...byId("channels").querySelectorAll("input")];
  const checked = boxes.flatMap((box, index) => (box.checked ? [index] : []));
  return checked.length ? checked : [0];
}

function wholeCut() {
  const index = { xy: { z: plane.value }, xz: { y: plane.value } }[view.value];
  return { view: view.value, t: time.value, channel: shownChannels(), top: 0, left: 0, ...index };
}

/** Planes and time points count from 1, and columns and rows from 0, as in Fiji. */
function namePlane() {
  const { sizes } = last();
  const [place, isSide] = [Number(plane.value), view.value === "xz"];
  byId("plane-control").hidden = sizes.Z === 1 || view.value === "max";
  say("plane-label", isSide ? `Y ${place}` : `Z ${place + 1} of ${sizes.Z}`);
  say("time-label", `Time ${Number(time.value) + 1} of ${sizes.T}`);
}

/** Fetch the whole plane at a size that is quick. Its number changes only with its picture. */
function load(keep = true) {
  leavePlane();
  const { sizes, voxel_size: voxel } = last();
  const rows = view.value === "xz" ? "Z" : "Y";
  const cut = { ...wholeCut(), step: Math.ceil(Math.max(sizes.X, sizes[rows]) / COARSEST) };
  if (!sides[0].coarse) place();
  frame.ariaBusy = "true";

  function place() {
    namePlane();
    fit(sizes.X, sizes[rows], voxel[rows] / voxel.X || 1, keep);
  }

  async function fetchPlane({ signal }) {
    const tiles = await Promise.all(sides.map(({ path }) => fetchTile(path, cut, signal)));
    sides.forEach((side, index) => Object.assign(side, { coarse: tiles[index], fine: undefined }));
    frame.ariaBusy = null;
    place();
    repaint();
    if (pointer) viewport.onpoint(...pointer);
  }

  viewing.run(fetchPlane, (error) => {
    clear();
    frame.ariaBusy = null;
    namePlane();
    say("unseen", `This plane could not be fetched. ${error.message}`);
  });
}

/** Fetch what is in view at full size. Without it, the coarse picture is still a true one. */
async function loadDetail(scope) {
  await scope.pause(SETTLE_MS);
  const step = Math.max(Math.floor(1 / (scale() * devicePixelRatio)), 1);
  if (frame.ariaBusy || step >= sides[0].coarse.cut.step) return;
  const [left, top] = toSample(0, 0).map((place) => Math.max(Math.floor(place), 0));
  const [right, bottom] = toSample(frame.clientWidth, frame.clientHeight).map(Math.ceil);
  const cut = { ...sides[0].coarse.cut, top, left, bottom, right, step };
  const tiles = await Promise.all(sides.map(({ path }) => fetchTile(path, cut, scope.signal)));
  sides.forEach((side, index) => (side.fine = tiles[index]));
  repaint(false);
}

/** One contrast holds for every plane. The sliders move it from what the overview suggests. */
function looksOf(side) {
  return side.coarse.cut.channel.map((index) => {
    const all = (shared.checked ? sides : [side]).map(({ overview }) => overview.channels[index]);
    const low = Math.min(...all.map((channel) => channel.low));
    const span = Math.max(...all.map((channel) => channel.high)) - low;
    const start = low + span * (black.value / 100) ** 2;
    const colour = isTogether() && last().sizes.C > 1 ? all[0].colour : "#ffffff";
    const high = start + span * 2 ** ((white.value - 50) / 10);
    return { low: start, high, log: log.checked, ramp: isMaps ? mapRamp : tintRamp(colour) };
  });
}

function repaint(mayRefine = true) {
  if (!sides[0]?.coarse) return;
  for (const side of sides)
    for (const tile of [side.coarse, side.fine].filter(Boolean))
      tile.image = paint(tile, looksOf(side));
  const barred = last().is_colour ? [] : shared.checked ? sides.slice(-1) : sides;
  const bars = barred.flatMap((side) =>
    looksOf(side).map((look) => colourBar(look, barred.length > 1 ? side.name : "")),
  );
  byId("bars").replaceChildren(...bars);
  draw(mayRefine);
}

function draw(mayRefine = true) {
  if (!sides[0]?.coarse || !frame.clientWidth) return;
  const [width, height] = [frame.clientWidth, frame.clientHeight];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const [pen, [left, top], divide] = [
    canvas.getContext("2d"),
    toSample(0, 0),
    (width * split.value) / 100,
  ];
  frame.style.setProperty("--split", `${split.value}%`);
  sides.forEach((side, index) => {
    pen.save();
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.beginPath();
    pen.rect(index ? divide : 0, 0, index || sides.length === 1 ? width : divide, height);
    pen.clip();
    pen.scale(scale(), scale() * viewport.aspect);
    for (const { cut, image } of [side.coarse, side.fine].filter(Boolean)) {
      // Enlarged pixels stay square: smoothing them would hide what the method did.
      pen.imageSmoothingEnabled = scale() * cut.step < 1;
      pen.drawImage(
        image,
        cut.left - left,
        cut.top - top,
        image.width * cut.step,
        image.height * cut.step,
      );
    }
    pen.restore();
  });
  if (byId("marks").checked) mark(pen, sides.at(-1).coarse.cut, left, top);
  if (mayRefine) (zooming = zooming.renewed()).run(loadDetail, () => {});
}

/** Draw a ring round each point that lies in the plane and the channels in view. */
function mark(pen, cut, left, top) {
  const isNear = (place, plane) => plane === undefined || Math.abs(place - plane) < 1;
  const radius = Math.max(MARK_SAMPLES * scale(), MARK_PIXELS);
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.beginPath();
  for (const { x, y, z = 0, time: t = 0, channel } of points) {
    // The colours of a mosaic are channels in the table, and one plane here.
    const isShown = last().sizes.C === 1 || cut.channel.includes(channel);
    if (!isShown || t !== Number(cut.t) || !isNear(z, cut.z) || !isNear(y, cut.y)) continue;
    const across = (x + 0.5 - left) * scale();
    const down = ((cut.view === "xz" ? z : y) + 0.5 - top) * scale() * viewport.aspect;
    pen.moveTo(across + radius, down);
    pen.arc(across, down, radius, 0, 2 * Math.PI);
  }
  Object.assign(pen, { strokeStyle: MARK_COLOUR, lineWidth: 1.5 }).stroke();
}

/** Say where the pointer is, and the values that are stored there. */
async function point(scope, left, top) {
  await scope.pause(POINTING_MS);
  const [x, y] = toSample(left, top).map(Math.floor);
  const isInside = x >= 0 && y >= 0 && x < viewport.width && y < viewport.height;
  if (!sides[0]?.coarse || frame.ariaBusy || !isInside) return say("readout", INVITATION);
  const box = { left: x, top: y, right: x + 1, bottom: y + 1, step: 1, exact: true };
  const texts = sides.map(async ({ name, path, coarse, dtype }) => {
    const { values } = await fetchTile(path, { ...coarse.cut, ...box }, scope.signal);
    const text = Array.from(values, (value) => exact(value, dtype)).join(", ");
    return `${sides.length > 1 ? name : "Value"}: ${text}`;
  });
  const place = `X ${x}, ${view.value === "xz" ? `Z ${y + 1}` : `Y ${y}`}`;
  say("readout", [place, ...(await Promise.all(texts))].join(" · "));
}

viewport.onchange = draw;
viewport.onpoint = (...place) => {
  [pointer, pointing] = [place, pointing.renewed()];
  pointing.run(
    (scope) => point(scope, ...place),
    (error) => say("readout", error.message),
  );
};
frame.onpointerleave = () => (pointer = undefined);
view.onchange = () => {
  const { sizes, richest_plane: richest } = last();
  const isSide = view.value === "xz";
  plane.max = (isSide ? sizes.Y : sizes.Z) - 1;
  plane.value = isSide ? Math.floor(viewport.y) : richest;
  load(!isSide);
};
byId("marks").onchange = () => draw(false);
plane.oninput = time.oninput = band.onchange = () => load();
black.oninput = white.oninput = log.onchange = shared.onchange = () => repaint();
