// The before-and-after slider, with its zoom and its choice of plane.

import { request } from "./api.js";
import { byId, showBlob } from "./dom.js";

const [viewport, canvas, before, after] = ["viewport", "canvas", "before", "after"].map(byId);
const [split, zoom, plane] = ["split", "zoom", "plane"].map(byId);
let jobId;
let latest = 0;

export async function showComparison(job, keepView) {
  jobId = job.id;
  if (!keepView) {
    [split.value, zoom.value] = [50, 0];
    applySplit();
    applyZoom();
  }
  await load(keepView ? plane.value : undefined);
}

async function load(index) {
  const ticket = ++latest;
  const query = index === undefined ? "" : `?plane=${index}`;
  const responses = await Promise.all(
    ["before", "after"].map((side) => request(`/v1/jobs/${jobId}/panels/${side}.png${query}`)),
  );
  const blobs = await Promise.all(responses.map((response) => response.blob()));
  // A slower answer for a plane that the user has since left must not replace the newer one.
  if (ticket !== latest) return;
  [before, after].forEach((image, side) => showBlob(image, blobs[side]));
  await Promise.allSettled([before.decode(), after.decode()]);

  const { headers } = responses[1];
  const alike =
    before.naturalWidth === after.naturalWidth && before.naturalHeight === after.naturalHeight;
  const apart = !alike || responses.some((response) => response.headers.get("X-Plot") === "true");
  viewport.classList.toggle("apart", apart);
  byId("split-control").hidden = byId("zoom-control").hidden = apart;
  canvas.style.setProperty("--aspect", after.naturalWidth / after.naturalHeight);
  plane.max = headers.get("X-Planes") - 1;
  plane.value = headers.get("X-Plane");
  byId("plane-control").hidden = plane.max === "0";
  byId("plane-label").textContent = headers.get("X-Plane-Label");
}

function applySplit() {
  canvas.style.setProperty("--split", `${split.value}%`);
}

/** Zoom about the middle of what is in view. */
function applyZoom() {
  const x = (viewport.scrollLeft + viewport.clientWidth / 2) / viewport.scrollWidth;
  const y = (viewport.scrollTop + viewport.clientHeight / 2) / viewport.scrollHeight;
  canvas.style.setProperty("--zoom", 2 ** zoom.value);
  viewport.scrollTo(
    x * viewport.scrollWidth - viewport.clientWidth / 2,
    y * viewport.scrollHeight - viewport.clientHeight / 2,
  );
}

split.oninput = applySplit;
zoom.oninput = applyZoom;
plane.oninput = () => load(plane.value);

// Dragging the divider moves it. Dragging anywhere else pans, which touch does by itself.
canvas.onpointerdown = (down) => {
  const onDivider = down.target.id === "divider";
  if (down.pointerType === "touch" && !onDivider) return;
  canvas.setPointerCapture(down.pointerId);
  canvas.onpointermove = (move) => {
    if (!onDivider) return viewport.scrollBy(-move.movementX, -move.movementY);
    const { left, width } = canvas.getBoundingClientRect();
    split.value = (100 * (move.clientX - left)) / width;
    applySplit();
  };
};
canvas.onlostpointercapture = () => (canvas.onpointermove = null);
