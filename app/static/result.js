// What a job that has succeeded shows: pictures, downloads, its history and its choices.

import { fetchBlob, fetchJson } from "./api.js";
import { brief, byId, element, fillSelect, showBlob } from "./dom.js";
import { colourBar, fetchTile, mapRamp, paint, viewPath } from "./painting.js";
import { showHistory, showSpectra } from "./plot.js";
import { prepareImages, showImages } from "./viewer.js";

// A misfit of 1 is a perfect fit, and one of 3 gets a warning.
const POOR_MISFIT = 3;

const outputPath = (job, name, format) => `/v1/jobs/${job.id}/outputs/${name}.${format}`;
const ownFormat = (job, name) => job.outputs[name].url.split(`/${name}.`).pop();

export async function showResult(job, entry, formats, keepView) {
  const output = byId("output");
  fillSelect(output, Object.keys(job.outputs), "result");
  output.onchange = () => fillSelect(byId("format"), formats, ownFormat(job, output.value));
  output.onchange();
  // Strength only scales what is chosen from the data.
  const isFixed = job.params.weight != null || job.params.noise_scale != null;
  byId("rerun").hidden = isFixed || !("strength" in entry.params.properties);

  // The noise's tables are too long to read, and its description says what they hold.
  const { noise } = job.report.metrics;
  const chosen = Object.entries({ ...(noise && { "noise found": noise }), ...job.report.chosen }).filter(
    ([name]) => !["noise_spectrum", "noise_curve"].includes(name),
  );
  byId("chosen").replaceChildren(
    ...chosen.flatMap(([name, value]) => [
      element("dt", {}, name),
      element("dd", { title: brief(value) }, brief(value)),
    ]),
  );

  const { kind } = entry.outputs.result;
  const isImage = kind !== "coefficients" && /Y.*X|X.*Y/.test(job.outputs.result.axes ?? "");
  [byId("viewer").hidden, byId("plots").hidden] = [!isImage, isImage];
  byId("atoms-box").hidden = Boolean(job.task) || !job.outputs.dictionary;
  byId("spectra-box").hidden = !job.outputs.basis;
  // The controls appear only once they are set, or setting them would undo what the user did.
  if (isImage) await prepareImages(job, kind === "components", keepView);
  byId("result").hidden = false;
  await Promise.all([
    isImage ? showImages(keepView) : showPlots(job),
    showMap(job, "psf", isImage, (high) => ({ low: 0, high, log: true })),
    showMap(job, "misfit", isImage, () => ({ low: 0, high: POOR_MISFIT })),
    fetchJson(outputPath(job, "history", "json")).then((rows) =>
      showHistory(job.outputs.history.columns, rows),
    ),
    job.outputs.basis &&
      fetchJson(outputPath(job, "basis", "json")).then((rows) =>
        showSpectra(job.outputs.basis.columns, rows),
      ),
    byId("atoms-box").hidden ||
      fetchBlob(outputPath(job, "dictionary", "png")).then((blob) => showBlob(byId("atoms"), blob)),
  ]);
}

const showPlots = (job) =>
  Promise.all(
    ["before", "after"].map(async (side) =>
      showBlob(byId(side), await fetchBlob(`/v1/jobs/${job.id}/panels/${side}.png`)),
    ),
  );

/** A small output, by its largest values along Z. A deep PSF is shown from the side too. */
async function showMap(job, name, isImage, contrast) {
  const box = byId(`${name}-box`);
  box.hidden = !isImage || !job.outputs[name] || Math.max(...job.outputs[name].shape) === 1;
  if (box.hidden) return;
  const path = viewPath(job, "outputs", name);
  const { sizes } = await fetchJson(path);
  const cuts = [
    { view: "max" },
    ...(name === "psf" && sizes.Z > 1 ? [{ view: "xz", y: sizes.Y >> 1 }] : []),
  ];
  const tiles = await Promise.all(cuts.map((cut) => fetchTile(path, cut)));
  const look = { ...contrast(tiles[0].values.reduce((a, b) => Math.max(a, b))), ramp: mapRamp };
  const pictures = tiles.map((tile, index) =>
    paint(
      tile,
      [look],
      element("canvas", {
        className: "map",
        role: "img",
        ariaLabel: `The ${name}${index ? ", from the side" : ""}`,
      }),
    ),
  );
  byId(`${name}-map`).replaceChildren(
    element("div", { className: "row" }, ...pictures),
    colourBar(look),
  );
}

/** A plain link could not carry the API key. */
export async function download(job, name = "result", format = ownFormat(job, name)) {
  const href = URL.createObjectURL(await fetchBlob(outputPath(job, name, format)));
  const stem = job.outputs[name].filename?.slice(0, -ownFormat(job, name).length - 1) ?? name;
  element("a", { href, download: `${stem}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
