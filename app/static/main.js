// Puts the page together: submits orders, follows the job in view, and lists recent ones.

import { apiKey, curlCommand, fetchJson, orderFor, submit } from "./api.js";
import { brief, byId, element } from "./dom.js";
import { loadExample, offerTasks, readOrder } from "./form.js";
import { download, showResult } from "./result.js";

const ACTIVE = ["queued", "running"];
const PASSING = [0, 502, 503, 504];
const STRENGTH_STEP = 2;

/** What only this tab knows of the jobs that it sent: their title and their files. */
const sent = new Map();
let catalog, job;
let following = 0;

const solverOf = (record) => catalog.solvers.find((solver) => solver.name === record.solver);
const notice = (text, bad) =>
  element("p", { className: bad ? "notice bad" : "notice", role: bad ? "alert" : null }, text);

function refuse(error) {
  const needsKey = error.status === 401;
  Object.assign(byId("refusal"), {
    hidden: false,
    textContent: needsKey ? "Enter a valid API key, at the top of the page." : error.message,
  });
  if (!needsKey) return;
  byId("key-box").open = true;
  byId("key").focus();
}

const complain = (error) => byId("messages").append(notice(error.message, true));

/** A handler that ignores further presses while it runs. Unlike `disabled`, that keeps the focus. */
function action(button, work, onError = complain) {
  return async (event) => {
    event.preventDefault();
    if (button.ariaDisabled === "true") return;
    button.ariaDisabled = "true";
    await work().catch(onError);
    button.ariaDisabled = null;
  };
}

async function start(order, title, keepView = false) {
  byId("refusal").hidden = true;
  byId("status").textContent = "Uploading…";
  const record = await submit(order).finally(() => (byId("status").textContent = ""));
  sent.set(record.id, { order, title, keepView });
  location.hash = record.id;
}

/** Show the job that the address names, until it has ended or another is named. */
async function follow() {
  const [ticket, id] = [++following, encodeURIComponent(location.hash.slice(1))];
  if (!id) return listRecent();
  byId("result").hidden = !sent.get(id)?.keepView;
  byId("messages").replaceChildren();
  for (let first = true; first || ACTIVE.includes(job.status);) {
    try {
      const record = await fetchJson(`/v1/jobs/${id}`, {
        headers: { Prefer: `wait=${first ? 0 : 0.3}` },
      });
      if (ticket !== following) return;
      showState((job = record));
      if (first) {
        if (!sent.get(id)?.keepView) byId("heading").focus();
        listRecent().catch(refuse);
      }
      first = false;
    } catch (error) {
      if (!PASSING.includes(error.status)) throw error;
      byId("status").textContent = "Waiting for the service…";
      await new Promise((resolve) => setTimeout(resolve, 1000));
    }
  }
  const succeeded = job.status === "succeeded";
  if (succeeded) await showResult(job, solverOf(job), catalog.formats, sent.get(id)?.keepView);
  if (ticket === following) byId("result").hidden = !succeeded;
  await listRecent();
}

function showState(record) {
  const { status, progress, report, params } = record;
  const known = sent.get(record.id);
  const strength =
    params.strength && params.strength !== 1 ? `, strength ${brief(params.strength)}` : "";
  const words = {
    queued: "Waiting for a worker",
    running: `${progress.stage}, iteration ${progress.iteration}`,
    failed: "Failed",
    canceled: "Canceled",
  };
  byId("heading").textContent = known?.title ?? solverOf(record).title;
  byId("status").textContent =
    words[status] ?? `Done in ${report.seconds.toPrecision(2)} s${strength}`;
  byId("welcome").hidden = true;
  byId("running").hidden = !ACTIVE.includes(status);
  byId("progress").value = progress.fraction;
  byId("curl-box").hidden = false;
  byId("curl").textContent = curlCommand(known?.order ?? orderFor(record));
  const errors = record.error ? [notice(record.error.message, true)] : [];
  byId("messages").replaceChildren(
    ...errors,
    ...record.warnings.map((warning) => notice(warning.message)),
  );
}

async function listRecent() {
  const { jobs } = await fetchJson("/v1/jobs?limit=8");
  const rows = jobs.map((record) => {
    const shape = (record.inputs.data ?? Object.values(record.inputs)[0]).shape.join("×");
    const when = new Date(record.created_at).toLocaleString([], {
      dateStyle: "medium",
      timeStyle: "short",
    });
    const link = element(
      "a",
      { href: `#${record.id}`, ariaCurrent: record.id === job?.id ? "true" : null },
      element("span", {}, `${record.solver}, ${shape}`),
      element("small", { className: record.status }, record.status),
      element("small", {}, when),
    );
    return element("li", {}, link);
  });
  byId("recent").replaceChildren(...rows);
}

function rerun(factor) {
  const order = orderFor(job, { strength: (job.params.strength ?? 1) * factor });
  return start(order, byId("heading").textContent, true);
}

async function open() {
  byId("refusal").hidden = true;
  const fresh = await fetchJson("/v1/solvers");
  if (!catalog) offerTasks(fresh.solvers);
  catalog = fresh;
  await follow().catch(complain);
}

const actions = {
  cancel: () => fetchJson(`/v1/jobs/${job.id}/cancel`, { method: "POST" }),
  download: () => download(job),
  smoother: () => rerun(STRENGTH_STEP),
  sharper: () => rerun(1 / STRENGTH_STEP),
};
for (const [id, work] of Object.entries(actions)) byId(id).onclick = action(byId(id), work);

async function runOrder() {
  const order = readOrder();
  await start(order, order.parts[0][1].name);
}

async function runExample() {
  const title = await loadExample();
  await start(readOrder(), title);
}

byId("order").onsubmit = action(byId("run"), runOrder, refuse);
byId("example").onclick = action(byId("example"), runExample, refuse);
byId("key").value = apiKey.get();
byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  apiKey.set(byId("key").value);
  byId("key-box").open = false;
  open().catch(refuse);
};
window.onhashchange = () => follow().catch(complain);
// A file that misses its zone must not replace the page.
window.ondragover = window.ondrop = (event) => {
  if (event.target.type !== "file") event.preventDefault();
};
open().catch(refuse);
