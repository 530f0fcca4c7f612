// Before and after, from the job's own values: planes, projections, channels and contrast.

import { fetchJson } from "./api.js";
import { brief, byId, element } from "./dom.js";
import { colourBar, fetchTile, mapRamp, paint, tintRamp, viewPath } from "./painting.js";
import { fit, scale, toSample, viewport } from "./viewport.js";

const COARSEST = 1024;
// Up to this many channels are shown together. More are bands, which are shown one at a time.
const MOST_TOGETHER = 6;
// A result that is this many times brighter than its data gets a scale of its own at first.
const MUCH_BRIGHTER = 3;
const SETTLE_MS = 120;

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
let isMaps, settling, pointing;
let latest = 0;

const last = () => sides.at(-1).overview;
const isTogether = () => !isMaps && last().sizes.C <= MOST_TOGETHER;

export async function prepareImages(job, maps, keepView) {
  const arrays = [
    ["Before", "inputs", "data"],
    ["After", "outputs", "result"],
  ];
  const isAlike = !maps && String(job.inputs.data?.shape) === String(job.outputs.result.shape);
  const loaded = await Promise.all(
    arrays.slice(isAlike ? 0 : 1).map(async ([name, role, array]) => {
      const path = viewPath(job, role, array);
      return { name, path, overview: await fetchJson(path) };
    }),
  );
  [sides, isMaps] = [loaded, maps];
  if (!keepView) resetControls();
}

export const showImages = (keepView) => load(keepView);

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
    split: sides.length > 1,
    shared: sides.length > 1,
  };
  for (const [name, isWanted] of Object.entries(wanted)) byId(`${name}-control`).hidden = !isWanted;
  byId("divider").hidden = sides.length === 1;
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

/** Fetch the whole plane at a size that is quick, and then what is in view at full size. */
async function load(keep = true) {
  const { sizes, voxel_size: voxel } = last();
  const [axis, rows] = view.value === "xz" ? ["Y", "Z"] : ["Z", "Y"];
  byId("plane-control").hidden = sizes.Z === 1 || view.value === "max";
  byId("plane-label").textContent = `${axis} ${Number(plane.value) + 1} of ${sizes[axis]}`;
  byId("time-label").textContent = `Time ${Number(time.value) + 1} of ${sizes.T}`;
  const step = Math.ceil(Math.max(sizes.X, sizes[rows]) / COARSEST);
  const [ticket, own] = [++latest, sides];
  const tiles = await Promise.all(own.map(({ path }) => fetchTile(path, { ...wholeCut(), step })));
  // A slow answer for a plane that the user has since left must not replace a newer one.
  if (ticket !== latest) return;
  own.forEach((side, index) => Object.assign(side, { coarse: tiles[index], fine: undefined }));
  fit(sizes.X, sizes[rows], voxel[rows] / voxel.X || 1, keep);
  repaint();
}

async function loadDetail() {
  const step = Math.max(Math.floor(1 / (scale() * devicePixelRatio)), 1);
  if (!sides[0].coarse || step >= sides[0].coarse.cut.step) return;
  const [left, top] = toSample(0, 0).map((place) => Math.max(Math.floor(place), 0));
  const [right, bottom] = toSample(frame.clientWidth, frame.clientHeight).map(Math.ceil);
  const [ticket, own, cut] = [latest, sides, { ...wholeCut(), top, left, bottom, right, step }];
  const tiles = await Promise.all(own.map(({ path }) => fetchTile(path, cut)));
  if (ticket !== latest) return;
  own.forEach((side, index) => (side.fine = tiles[index]));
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
  clearTimeout(settling);
  if (mayRefine) settling = setTimeout(() => loadDetail().catch(() => {}), SETTLE_MS);
}

/** Say where the pointer is, and the exact values there. */
async function point(left, top) {
  const [x, y] = toSample(left, top).map(Math.floor);
  if (!sides[0]?.coarse || x < 0 || y < 0 || x >= viewport.width || y >= viewport.height) return;
  const texts = sides.map(async ({ name, path, coarse }) => {
    const box = { ...coarse.cut, left: x, top: y, right: x + 1, bottom: y + 1, step: 1 };
    const [tile, at] =
      coarse.cut.step === 1 ? [coarse, y * coarse.width + x] : [await fetchTile(path, box), 0];
    const values = coarse.cut.channel.map(
      (_, channel) => tile.values[channel * tile.width * tile.height + at],
    );
    const text = values.map((value) => (Number.isNaN(value) ? "no data" : brief(value))).join(", ");
    return `${sides.length > 1 ? name : "Value"}: ${text}`;
  });
  const place = `X ${x}, ${view.value === "xz" ? "Z" : "Y"} ${y}`;
  byId("readout").textContent = [place, ...(await Promise.all(texts))].join(" · ");
}

viewport.onchange = draw;
viewport.onpoint = (left, top) => {
  clearTimeout(pointing);
  pointing = setTimeout(() => point(left, top).catch(() => {}), 30);
};
view.onchange = () => {
  const { sizes, richest_plane: richest } = last();
  const isSide = view.value === "xz";
  plane.max = (isSide ? sizes.Y : sizes.Z) - 1;
  plane.value = isSide ? Math.floor(viewport.y) : richest;
  load(!isSide);
};
plane.oninput = time.oninput = band.onchange = () => load();
black.oninput = white.oninput = log.onchange = shared.onchange = () => repaint();
