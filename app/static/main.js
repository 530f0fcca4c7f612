// Puts the page together: submits orders, follows the job in view, and lists recent ones.

import { apiKey, curlCommand, fetchJson, isActive, orderFor, request, submit } from "./api.js";
import { downloadAll, runBatch } from "./batch.js";
import { brief, byId, element } from "./dom.js";
import { askAboutFiles, loadExample, offer, readOrders, takeFiles } from "./form.js";
import { remedyFor } from "./remedies.js";
import { download, showResult } from "./result.js";

const PASSING = [0, 502, 503, 504];
const STRENGTH_STEP = 2;
const ABOUT_CONTENTS = ["invalid_read_option", "ambiguous_axes"];

/** What only this tab knows of the jobs that it sent: their title and their files. */
const sent = new Map();
let catalog, job;
let following = 0;
let isWarm = true;

const entryOf = (record) => catalog.entries.find((entry) => entry.name === record.solver);
const notice = (text, bad) =>
  element("p", { className: bad ? "notice bad" : "notice", role: bad ? "alert" : null }, text);

function refuse(error) {
  const needsKey = error.status === 401;
  const isUnclear = ABOUT_CONTENTS.includes(error.code);
  if (isUnclear) askAboutFiles();
  // The service's own remedy is a read option, for which this page has lists.
  const message = isUnclear
    ? error.message.replace(
        /(Choose with|With at most five axes).*/,
        "Please answer the questions under the file.",
      )
    : error.message;
  Object.assign(byId("refusal"), {
    hidden: false,
    textContent: needsKey ? "Enter a valid API key, at the top of the page." : message,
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
  for (let first = true; first || isActive(job);) {
    try {
      const record = await fetchJson(`/v1/jobs/${id}`, {
        headers: { Prefer: `wait=${first ? 0 : 0.3}` },
      });
      if (record.status === "queued")
        isWarm = await request("/readyz").then(
          () => true,
          () => false,
        );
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
  if (succeeded) await showResult(job, entryOf(job), catalog.formats, sent.get(id)?.keepView);
  if (ticket === following) byId("result").hidden = !succeeded;
  await listRecent();
}

function showState(record) {
  const { status, progress, report, params } = record;
  const known = sent.get(record.id);
  const strength =
    params.strength && params.strength !== 1 ? `, strength ${brief(params.strength)}` : "";
  const words = {
    queued: isWarm
      ? "Waiting for a worker"
      : "The service is starting. It first compiles its code, which takes about a minute, once.",
    running: record.parts
      ? `${progress.stage}, ${record.parts.done} of ${record.parts.total} parts done`
      : `${progress.stage}, iteration ${progress.iteration}`,
    failed: "Failed",
    canceled: "Canceled",
  };
  byId("heading").textContent = known?.title ?? record.name ?? entryOf(record).title;
  byId("status").textContent =
    words[status] ?? `Done in ${report.seconds.toPrecision(2)} s${strength}`;
  byId("welcome").hidden = true;
  byId("running").hidden = !isActive(record);
  byId("progress").value = progress.fraction;
  byId("curl-box").hidden = false;
  byId("curl").textContent = curlCommand(known?.order ?? orderFor(record));
  const errors = record.error ? [notice(record.error.message, true)] : [];
  byId("messages").replaceChildren(
    ...errors,
    ...record.warnings.map((warning) => withRemedy(warning, record)),
  );
  byId("reason").textContent = report?.reason ?? "";
}

function withRemedy(warning, record) {
  const [node, remedy] = [
    notice(warning.message.replaceAll("`", "")),
    remedyFor(warning, record, entryOf(record)),
  ];
  if (!remedy || isActive(record)) return node;
  const button = element("button", { type: "button" }, remedy.label);
  button.onclick = action(button, () => rerun(remedy.changes));
  node.append(button);
  return node;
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
      element("span", {}, record.name ?? `${record.solver}, ${shape}`),
      element("small", { className: record.status }, record.status),
      element(
        "small",
        {},
        `${entryOf(record)?.isTask ? entryOf(record).title : record.solver}, ${when}`,
      ),
    );
    return element("li", {}, link);
  });
  byId("recent").replaceChildren(...rows);
}

const rerun = (changes) => start(orderFor(job, changes), byId("heading").textContent, true);
const scaleStrength = (factor) => rerun({ strength: (job.params.strength ?? 1) * factor });

async function open() {
  byId("refusal").hidden = true;
  const [{ solvers, formats }, { tasks }] = await Promise.all(
    ["/v1/solvers", "/v1/tasks"].map((path) => fetchJson(path)),
  );
  for (const task of tasks) task.isTask = true;
  if (!catalog) offer(tasks, solvers);
  catalog = { entries: [...tasks, ...solvers], formats };
  await follow().catch(complain);
}

const actions = {
  cancel: () => fetchJson(`/v1/jobs/${job.id}/cancel`, { method: "POST" }),
  download: () => download(job, byId("output").value, byId("format").value),
  "download-all": downloadAll,
  smoother: () => scaleStrength(STRENGTH_STEP),
  sharper: () => scaleStrength(1 / STRENGTH_STEP),
};
for (const [id, work] of Object.entries(actions)) byId(id).onclick = action(byId(id), work);

async function runOrder() {
  const orders = await readOrders();
  byId("batch").hidden = true;
  if (orders.length === 1) return start(orders[0], orders[0].parts[0][1].name);
  byId("refusal").hidden = true;
  let isFirst = true;
  await runBatch(orders, (record, order) => {
    sent.set(record.id, { order });
    if (isFirst) location.hash = record.id;
    isFirst = false;
  });
  await listRecent();
}

async function runExample() {
  const title = await loadExample();
  await start((await readOrders())[0], title);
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
open().catch(refuse);
