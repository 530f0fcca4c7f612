// Several files at once. Their jobs share a label, by which the service lists, cancels and zips them.

import { fetchBlob, fetchJson, isActive, jobPath, labelled, query, submit } from "./api.js";
import { byId, element, save, say, whenChanged } from "./dom.js";
import { sentOrders } from "./stage.js";
import { addressOf, onState } from "./state.js";
import { plain, titleOf } from "./words.js";

const REFRESH_MS = 700;
const STORED = "recon-batch-";

/** The batches whose files this page is still sending. */
const sending = new Set();

// A file that became no job is known to this tab alone. Its note outlasts a reload.
const unsentOf = (id) => JSON.parse(sessionStorage.getItem(STORED + id) ?? "[]");
const keepUnsent = (id, notes) => sessionStorage.setItem(STORED + id, JSON.stringify(notes));
const labelOf = (id) => query({ label: `batch:${id}` });

export function forgetBatches() {
  sending.clear();
  for (const key of Object.keys(sessionStorage))
    if (key.startsWith(STORED)) sessionStorage.removeItem(key);
}

/** Begin to send the orders, and return the batch's name. One bad file stops nothing. */
export function sendBatch(scope, orders, isAlike, onAccepted) {
  const id = crypto.getRandomValues(new BigUint64Array(1))[0].toString(36);
  const notes = orders.map((order) => ({ name: order.parts[0][1].name }));
  sending.add(id);
  keepUnsent(id, notes);

  async function sendAll() {
    let recipe;
    for (const [index, order] of orders.entries()) {
      if (!sending.has(id)) return;
      const own = recipe ? underRecipe(order, recipe) : order;
      const job = await submit(own, { batch: id }).catch((error) => {
        notes[index].cause = error.message;
      });
      scope.signal.throwIfAborted();
      if (job) notes[index] = null;
      keepUnsent(id, notes.filter(Boolean));
      if (!job) continue;
      // The request to cancel may have passed this file on its way.
      if (!sending.has(id)) await cancelBatch(id);
      sentOrders.set(job.id, own);
      onAccepted();
      if (isAlike && !recipe) recipe = await recipeOf(scope, job);
    }
  }

  // Whatever breaks this off leaves its files listed as not sent.
  scope.run(sendAll, () => {}).finally(() => sending.delete(id));
  return id;
}

/** The recipe of a job once it has ended, or nothing if it has none. */
async function recipeOf(scope, job) {
  const headers = { Prefer: "wait=5" };
  while (isActive(job))
    job = await scope.patiently((signal) => fetchJson(jobPath(job.id), { headers, signal }));
  if (job.status !== "succeeded") return undefined;
  const path = `${jobPath(job.id)}/recipe`;
  return { id: job.id, ...(await scope.patiently((signal) => fetchJson(path, { signal }))) };
}

/** The recipe has the parameters, and the PSF or the spectra as they were used. */
function underRecipe(order, { id, inputs }) {
  const isNeeded = ([name]) => !inputs[name.replace(/_header$/, "")];
  const parts = [...order.parts.filter(isNeeded), ["recipe", `job:${id}`]];
  const read = Object.fromEntries(Object.entries(order.read).filter(isNeeded));
  return { ...order, parts, params: {}, read };
}

/** Keep the batch in the state until it is over. `open` is given its first job. */
export async function followBatch(scope, id, open) {
  for (;;) {
    // The notes are read after the jobs are, so a file is in neither for at most one round.
    const wasSending = sending.has(id);
    const jobs = await scope.patiently((signal) => labelled(`batch:${id}`, signal));
    const unsent = unsentOf(id);
    if (!jobs.length && !unsent.length && !wasSending)
      throw new Error("That batch is not there any more.");
    scope.update({ batch: { id, jobs, unsent, isSending: wasSending } });
    if (jobs.length && open) open = void open(jobs[0].id);
    if (!wasSending && !jobs.some(isActive)) return;
    await scope.pause(REFRESH_MS);
  }
}

export function cancelBatch(id) {
  sending.delete(id);
  return fetchJson(`/v1/jobs/cancel?${labelOf(id)}`, { method: "POST" });
}

export const downloadBatch = async (id) =>
  save(await fetchBlob(`/v1/jobs/results.zip?${labelOf(id)}`), `results-${id}.zip`);

function linesOf({ jobs, unsent, isSending }, open) {
  const ofJob = (job) => ({
    name: titleOf(job),
    href: addressOf(job),
    isOpen: [open?.id, open?.labels.family].includes(job.id),
    status: job.status,
    text:
      job.error?.message ??
      job.status + (job.warnings.length ? `, ${job.warnings.length} warning(s)` : ""),
  });
  const ofNote = ({ name, cause }) => {
    const status = !cause && isSending ? "waiting" : "refused";
    return { name, status, text: cause ?? (isSending ? "waiting" : "not sent") };
  };
  return [...jobs.map(ofJob), ...unsent.map(ofNote)];
}

function row({ name, href, isOpen, status, text }) {
  const title = element(href ? "a" : "span", href ? { href } : {}, name);
  title.ariaCurrent = isOpen ? "true" : null;
  return element("li", {}, title, element("small", { className: status }, plain(text)));
}

onState(({ batch, job }) => {
  const lines = batch ? linesOf(batch, job) : [];
  const count = (...statuses) => lines.filter(({ status }) => statuses.includes(status)).length;
  const [done, bad] = [count("succeeded"), count("failed", "canceled", "refused")];
  byId("batch").hidden = !batch;
  byId("download-all").hidden = !done;
  byId("first-runs").hidden = !job?.labels.after;
  byId("cancel-all").hidden = done + bad === lines.length;
  say("tally", `${done} of ${lines.length} done${bad ? `, ${bad} without a result` : ""}`);
  whenChanged("batch", JSON.stringify(lines), () =>
    byId("batch-list").replaceChildren(...lines.map(row)),
  );
});
