// Ties the page to its address and its key, and gives each button its work.

import { apiKey, fetchJson, isActive, jobPath, orderFor, request, submit } from "./api.js";
import { cancelBatch, downloadBatch, followBatch, forgetBatches, sendBatch } from "./batch.js";
import { action, byId } from "./dom.js";
import { loadExample, offer, readOrders, showRefusal, takeFiles } from "./form.js";
import { forgetHistory, refreshHistory } from "./history.js";
import { familyOf, loadResult } from "./loading.js";
import { download } from "./result.js";
import { sentOrders, setRerun } from "./stage.js";
import { addressOf, place, Scope, state, update } from "./state.js";
import { titleOf } from "./words.js";

const STRENGTH_STEP = 2;
const NOTHING_OPEN = { batch: null, job: null, result: null, trouble: null, isOffline: false };

/** What belongs to the key in use, and within that, to the address. */
let [user, view] = [new Scope(), new Scope()];

function complain(error) {
  if (error.status !== 401) return update({ trouble: error.message });
  const keyTrouble = apiKey.get() ? "That API key is wrong." : "This service needs an API key.";
  [user, view] = [user.renewed(), view.renewed()];
  forgetHistory();
  update({ ...NOTHING_OPEN, keyTrouble });
  byId("key-box").open = true;
  byId("key").focus();
}

async function signIn() {
  [user, view] = [user.renewed(), view.renewed()];
  forgetHistory();
  update({ ...NOTHING_OPEN, keyTrouble: null });
  // Every key has the same catalog. Waiting for it again would end a view that has just begun.
  if (state.entries) return openAddress();
  await user.run(async (scope) => {
    const [{ solvers }, { tasks }] = await scope.patiently((signal) =>
      Promise.all(["/v1/solvers", "/v1/tasks"].map((path) => fetchJson(path, { signal }))),
    );
    for (const task of tasks) task.isTask = true;
    offer(tasks, solvers);
    scope.update({ entries: [...tasks, ...solvers] });
    openAddress();
  }, complain);
}

/** Show what the address names. A job that has just been sent is `known` already. */
function openAddress(known = null) {
  view = view.renewed();
  const { batch, job } = place();
  const isRerun = known && state.result && familyOf(known) === familyOf(state.result.job);
  update({
    ...NOTHING_OPEN,
    batch: batch && batch === state.batch?.id ? state.batch : null,
    job: known,
    result: isRerun ? state.result : null,
  });
  if (!state.entries) return;
  refreshHistory(complain);
  const follow = (id) => view.run((scope) => followJob(scope, id, !isRerun), complain);
  if (job) follow(job);
  if (batch) view.run((scope) => followBatch(scope, batch, job ? null : follow), complain);
}

async function followJob(scope, id, takesFocus) {
  let job;
  do {
    const [last, headers] = [job, { Prefer: `wait=${job ? 0.3 : 0}` }];
    job = await scope
      .patiently((signal) => fetchJson(jobPath(id), { headers, signal }))
      .catch((error) => {
        scope.update({ job: null, result: null });
        throw error.status === 404 ? new Error("That job is not there any more.") : error;
      });
    const isCold =
      job.status === "queued" && !(await request("/readyz", () => true).catch(() => 0));
    scope.update({ job, isCold });
    if (!last && takesFocus) byId("heading").focus();
    if (last && last.status !== job.status) refreshHistory(complain);
    if (!last && !state.result && job.status !== "succeeded") await showEarlierRun(scope, job);
  } while (isActive(job));
  if (job.status === "succeeded") await showResultOf(scope, job);
}

async function showResultOf(scope, job) {
  scope.update({ result: await scope.patiently((signal) => loadResult(job, signal)) });
}

async function showEarlierRun(scope, { labels: { after } }) {
  const earlier = after && (await fetchJson(jobPath(after)).catch(() => null));
  if (earlier?.status === "succeeded") await showResultOf(scope, earlier);
}

/** Send an order and open its job, unless the user has gone elsewhere in the meantime. */
async function start(order, labels) {
  const [sender, from] = [user, view];
  update({ isUploading: true });
  const job = await submit(order, labels).finally(() => update({ isUploading: false }));
  if (sender.signal.aborted) return;
  sentOrders.set(job.id, order);
  if (from.signal.aborted) return refreshHistory(complain);
  go(addressOf(job, labels?.after && place().batch), job);
}

function go(address, known) {
  history.pushState(null, "", address);
  openAddress(known);
}

function rerun(changes) {
  const job = state.result?.job ?? state.job;
  const title = [...titleOf(job)].slice(0, 256).join("");
  const labels = { family: familyOf(job), after: job.id, title };
  return start(orderFor(job, changes), labels);
}

async function runOrder() {
  const orders = await readOrders();
  if (orders.length === 1) return start(orders[0]);
  const id = sendBatch(user, orders, byId("alike").checked, () => refreshHistory(complain));
  go(`#batch/${id}`);
}

async function runExample() {
  const title = await loadExample();
  await start((await readOrders())[0], { title });
}

const refuse = (error) => (error.status === 401 ? complain(error) : showRefusal(error));
const scaleStrength = (factor) =>
  rerun({ strength: (state.result.job.params.strength ?? 1) * factor });

/** A failure belongs to the view in which its button was pressed. */
const inView = (button, work) => action(button, () => view.run(work, complain));

for (const [id, work] of Object.entries({
  cancel: () => fetchJson(`${jobPath(state.job.id)}/cancel`, { method: "POST" }),
  download: () => download(state.result.job, byId("output").value, byId("format").value),
  "download-all": () => downloadBatch(state.batch.id),
  "cancel-all": () => cancelBatch(state.batch.id),
  smoother: () => scaleStrength(STRENGTH_STEP),
  sharper: () => scaleStrength(1 / STRENGTH_STEP),
}))
  byId(id).onclick = inView(byId(id), work);
setRerun((button, changes) => inView(button, () => rerun(changes)));

byId("order").onsubmit = action(byId("run"), runOrder, refuse);
byId("example").onclick = action(byId("example"), runExample, refuse);
byId("key").value = apiKey.get();
byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  if (byId("key").value.trim() !== apiKey.get()) {
    // A first key may be for the address that was asked for. A later one is another user's.
    if (state.history) history.replaceState(null, "", location.pathname + location.search);
    sentOrders.clear();
    forgetBatches();
  }
  apiKey.set(byId("key").value);
  byId("key-box").open = false;
  signIn();
};
window.onhashchange = () => openAddress();
// Files that are dropped anywhere but on another input's zone are the data.
window.ondragover = (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
};
window.ondragleave = () => document.body.classList.remove("dragging");
window.ondrop = (event) => {
  window.ondragleave();
  if (event.target.type === "file") return;
  event.preventDefault();
  if (event.dataTransfer.files.length) takeFiles([...event.dataTransfer.files]);
};
signIn();
