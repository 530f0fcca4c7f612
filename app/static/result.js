// What a job that has succeeded shows: pictures, downloads, its history and its choices.

import { fetchBlob, fetchJson } from "./api.js";
import { brief, byId, element, fillSelect, showBlob } from "./dom.js";
import { showHistory } from "./plot.js";
import { showComparison } from "./viewer.js";

const outputPath = (job, name, format) => `/v1/jobs/${job.id}/outputs/${name}.${format}`;

export async function showResult(job, solver, formats, keepView) {
  const output = byId("output");
  fillSelect(output, Object.keys(job.outputs), "result");
  output.onchange = () =>
    fillSelect(byId("format"), formats, job.outputs[output.value].url.split(".").pop());
  output.onchange();
  // Strength only scales what is chosen from the data.
  const isFixed = job.params.weight != null || job.params.noise_scale != null;
  byId("rerun").hidden = isFixed || !("strength" in solver.params.properties);

  const chosen = Object.entries(job.report.chosen);
  byId("chosen").replaceChildren(
    ...chosen.flatMap(([name, value]) => [
      element("dt", {}, name),
      element("dd", { title: brief(value) }, brief(value)),
    ]),
  );

  const atoms = Object.keys(job.outputs).find((name) => solver.outputs[name].kind === "dictionary");
  byId("atoms-box").hidden = !atoms;
  await Promise.all([
    showComparison(job, keepView),
    fetchJson(outputPath(job, "history", "json")).then((rows) =>
      showHistory(job.outputs.history.columns, rows),
    ),
    atoms && fetchBlob(outputPath(job, atoms, "png")).then((blob) => showBlob(byId("atoms"), blob)),
  ]);
}

/** A plain link could not carry the API key. */
export async function download(job) {
  const [name, format] = [byId("output").value, byId("format").value];
  const href = URL.createObjectURL(await fetchBlob(outputPath(job, name, format)));
  element("a", { href, download: `${name}.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
