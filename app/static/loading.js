// Fetches all that a result is drawn from, so that drawing it waits for nothing.

import { fetchBlob, fetchJson, jobPath, labelled, viewPath } from "./api.js";
import { fetchTile } from "./painting.js";
import { state } from "./state.js";

export const entryOf = (job) => state.entries.find((entry) => entry.name === job.solver);

/** Runs that were made from one another are a family, which is named after the first. */
export const familyOf = (job) => job.labels.family ?? job.id;

export const outputPath = (job, name, format) => `${jobPath(job.id)}/outputs/${name}.${format}`;

/** Something to show on a side of the divider, or in a plot. */
const source = (job, role, name) => ({
  job,
  isData: role === "inputs",
  path: viewPath(job, role, name),
  ...job[role][name],
});

export async function loadResult(job, signal) {
  const { kind } = entryOf(job).outputs.result;
  const { result, basis, dictionary } = job.outputs;
  const isImage = kind !== "coefficients" && /Y.*X|X.*Y/.test(result.axes ?? "");
  const json = (path) => fetchJson(path, { signal });
  const [runs, history, spectra, psf, misfit, atoms, points] = await Promise.all([
    runsLike(job, signal),
    json(outputPath(job, "history", "json")),
    basis && json(`${viewPath(job, "outputs", "basis")}/curves`),
    ...["psf", "misfit"].map((name) => isImage && mapOf(job, name, signal)),
    dictionary && !job.task && fetchBlob(outputPath(job, "dictionary", "png"), { signal }),
    job.outputs.sources && pointsOf(job, signal),
  ]);
  const data = source(job, "inputs", job.inputs.data ? "data" : Object.keys(job.inputs)[0]);
  const isAlike =
    kind === "image" && !job.inputs.operator && String(data.shape) === String(result.shape);
  const sources = [
    ...(isAlike ? [data] : []),
    ...runs.map((run) => source(run, "outputs", "result")),
  ];
  const measured = kind === "coefficients" ? data : undefined;
  const parts = {
    job,
    kind,
    isImage,
    runs,
    sources,
    measured,
    history,
    spectra,
    psf,
    misfit,
    atoms,
    points,
  };
  await Promise.all(
    [...sources, measured].filter(Boolean).map(async (own) => {
      if (isImage) own.overview = await json(own.path);
      else own.curves = await json(`${own.path}/curves`);
    }),
  );
  return parts;
}

/** The runs of this job's family that have a result of its shape, oldest first. */
async function runsLike(job, signal) {
  const family = familyOf(job);
  const first = family === job.id ? job : fetchJson(jobPath(family), { signal }).catch(() => null);
  const all = [await first, ...(await labelled(`family:${family}`, signal))];
  const shape = String(job.outputs.result.shape);
  const runs = all.filter((run) => String(run?.outputs.result?.shape) === shape);
  return runs.some((run) => run.id === job.id) ? runs : [...runs, job];
}

/** The points that were found, each with its columns by name. */
async function pointsOf(job, signal) {
  const { columns, shape } = job.outputs.sources;
  const rows = shape[0] ? await fetchJson(outputPath(job, "sources", "json"), { signal }) : [];
  return rows.map((row) => Object.fromEntries(columns.map((name, n) => [name, row[n]])));
}

/** A small output, by its largest values along Z. A deep PSF is seen from the side too. */
async function mapOf(job, name, signal) {
  if (!job.outputs[name] || Math.max(...job.outputs[name].shape) === 1) return undefined;
  const path = viewPath(job, "outputs", name);
  const { sizes } = await fetchJson(path, { signal });
  const side = name === "psf" && sizes.Z > 1 ? [{ view: "xz", y: sizes.Y >> 1 }] : [];
  return Promise.all([{ view: "max" }, ...side].map((cut) => fetchTile(path, cut, signal)));
}
