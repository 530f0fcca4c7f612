// Draws a job that has succeeded: what is compared, its downloads, and its report.

import { request } from "./api.js";
import { chart } from "./chart.js";
import { byId, element, fillSelect, notice, save, whenChanged } from "./dom.js";
import { entryOf, familyOf, outputPath } from "./loading.js";
import { colourBar, mapRamp, paint } from "./painting.js";
import { followsStrength } from "./remedies.js";
import { showSignals } from "./signals.js";
import { onState } from "./state.js";
import { showImages } from "./viewer.js";
import { brief, settingsOf } from "./words.js";

// A misfit of 1 is a perfect fit, and one of 3 gets a warning.
const POOR_MISFIT = 3;
const COUNTERS = ["iteration", "channel", "measurement"];
const SYNONYMS = ["tiff", "jpeg"];
// The noise's tables are too long to read, and its description says what they hold.
const TABLES = ["noise_spectrum", "noise_curve"];

const [historyChart, spectraChart] = ["plot", "spectra"].map((id) => chart(byId(id)));
const ownFormat = (job, name) => job.outputs[name].url.split(`/${name}.`).pop();

/** The family whose view is on the screen. Its zoom and its contrast outlast a change of run. */
let viewed;

onState(({ result }) =>
  whenChanged("result", result, () => {
    byId("result").hidden = byId("details").hidden = !result;
    byId("losses").replaceChildren();
    if (!result) return [showImages, showSignals].forEach((show) => show([]));
    const { job, isImage } = result;
    [byId("viewer").hidden, byId("plots").hidden] = [!isImage, isImage];
    byId("rerun").hidden = !followsStrength(job, entryOf(job));
    showDownloads(job);
    showReport(job);
    showHistory(job.outputs.history.columns, result.history);
    showExtras(result);
    showComparison(result);
  }),
);

function showComparison(result) {
  const { job, sources, runs } = result;
  const names = sources.map(({ isData, job: run }) => {
    if (isData) return "Before";
    return runs.length > 1
      ? `Run ${runs.indexOf(run) + 1}: ${settingsOf(run) || "automatic"}`
      : "After";
  });
  const own = sources.findIndex((source) => !source.isData && source.job.id === job.id);
  const other = sources.findIndex((_, index) => index !== own);
  const selects = [other, own].map((index, side) =>
    fillSelect(byId(["left", "right"][side]), [...names.entries()], index),
  );
  byId("compare").hidden = runs.length === 1;

  function show() {
    const picked = selects.slice(other < 0 ? 1 : 0).map(({ value }) => value);
    const sides = picked.map((index) => ({ ...sources[index], name: names[index] }));
    const view = `${familyOf(job)} ${job.outputs.result.shape}`;
    const areMaps = result.kind === "components";
    showImages(result.isImage ? sides : [], areMaps, view === viewed, result.points);
    showSignals(result.isImage ? [] : sides, result, view === viewed);
    viewed = view;
  }
  for (const select of selects) select.onchange = show;
  show();
}

function showDownloads(job) {
  const output = fillSelect(byId("output"), Object.keys(job.outputs), "result");
  output.onchange = () => {
    const formats = job.outputs[output.value].formats.filter((name) => !SYNONYMS.includes(name));
    fillSelect(byId("format"), formats, ownFormat(job, output.value));
  };
  output.onchange();
}

function showReport({ params, inputs, report, recipe_sha256: recipe }) {
  const files = Object.entries(inputs).map(([name, { filename }]) => [
    name,
    filename ?? "an array",
  ]);
  const given = Object.entries(params).filter(([, value]) => value !== null);
  if (recipe) given.push(["recipe", "that of another job"]);
  const { noise } = report.metrics;
  const chosen = Object.entries({
    ...(noise && { "noise found": noise }),
    ...report.chosen,
  }).filter(([name, value]) => !TABLES.includes(name) && brief(value) !== brief(params[name]));
  for (const [id, pairs] of Object.entries({ given: [...files, ...given], chosen }))
    byId(id).replaceChildren(
      ...pairs.flatMap(([name, value]) => [
        element("dt", {}, name),
        element("dd", {}, brief(value)),
      ]),
    );
}

/** Each channel starts counting again, and gets a line of its own. */
function showHistory(columns, rows) {
  const names = columns.filter((name) => !COUNTERS.includes(name));
  const select = fillSelect(byId("column"), names, names[0]);
  byId("history-box").hidden = rows.length < 2;
  select.onchange = () => {
    const curves = [];
    rows.forEach((row, index) => {
      if (!index || row[0] <= rows[index - 1][0]) curves.push({ name: "", x: [], y: [] });
      curves.at(-1).x.push(row[0]);
      curves.at(-1).y.push(row[columns.indexOf(select.value)]);
    });
    historyChart.show({ xName: "iteration", curves, mayBeLog: true });
  };
  select.onchange();
}

function showExtras({ job, psf, misfit, spectra, atoms }) {
  showMap("psf", psf, (high) => ({ low: 0, high, log: true }));
  showMap("misfit", misfit, () => ({ low: 0, high: POOR_MISFIT }));
  [byId("spectra-box").hidden, byId("atoms-box").hidden] = [!spectra, !atoms];
  if (spectra) {
    const curves = spectra.curves.map((curve) => ({ ...curve, dtype: job.outputs.basis.dtype }));
    spectraChart.show({ xName: spectra.x_name, curves });
  }
  URL.revokeObjectURL(byId("atoms").src);
  if (atoms) byId("atoms").src = URL.createObjectURL(atoms);
}

function showMap(name, tiles, contrast) {
  byId(`${name}-box`).hidden = !tiles;
  if (!tiles) return;
  const look = { ...contrast(tiles[0].values.reduce((a, b) => Math.max(a, b))), ramp: mapRamp };
  const pictures = tiles.map((tile, index) => {
    const ariaLabel = `The ${name}${index ? ", from the side" : ""}`;
    return paint(tile, [look], element("canvas", { className: "map", role: "img", ariaLabel }));
  });
  byId(`${name}-map`).replaceChildren(
    element("div", { className: "row" }, ...pictures),
    colourBar(look),
  );
}

/** A plain link could not carry the API key. The name tells one run of a file from another. */
export async function download(job, name, format) {
  const [blob, lost] = await request(outputPath(job, name, format), async (response) => [
    await response.blob(),
    response.headers.get("X-Not-Kept"),
  ]);
  const stem = job.outputs[name].filename?.slice(0, -ownFormat(job, name).length - 1) ?? name;
  const isAlone = Object.keys(job.params).join() === "strength";
  const run = isAlone
    ? `-strength-${brief(job.params.strength)}`
    : job.labels.family
      ? `-${job.id.slice(0, 6)}`
      : "";
  save(blob, `${stem}${run}.${format}`);
  const losses =
    lost && viewed?.startsWith(familyOf(job))
      ? [`A ${format} file has no place for the ${lost}.`]
      : [];
  byId("losses").replaceChildren(...losses.map((text) => notice(text)));
}
