// Several files at once: a job for each, a line for each job, and a tally.

import { fetchJson, isActive, submit } from "./api.js";
import { byId, element } from "./dom.js";
import { download } from "./result.js";

let lines = [];

/** Submit each order in turn, and tell `onAccepted` of each job. One bad file stops nothing. */
export async function runBatch(orders, onAccepted) {
  const own = (lines = orders.map((order) => ({
    order,
    name: order.parts[0][1].name,
    status: "waiting",
  })));
  byId("batch").hidden = false;
  show();
  for (const line of own) {
    try {
      line.job = await submit(line.order);
      line.status = line.job.status;
      onAccepted(line.job, line.order);
      follow(line);
    } catch (error) {
      if (error.status === 401) throw error;
      Object.assign(line, {
        status: error.code === "unknown_format" ? "passed over" : "refused",
        cause: error.message,
      });
    }
    show();
  }
}

/** Waiting is done between requests, since a browser has only a few connections to a host. */
async function follow(line) {
  while (isActive(line.job)) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    line.job = await fetchJson(`/v1/jobs/${line.job.id}`).catch((error) =>
      error.status === 404 ? { ...line.job, status: "canceled" } : line.job,
    );
    if (line.job.status === line.status) continue;
    Object.assign(line, { status: line.job.status, cause: line.job.error?.message });
    show();
  }
}

function show() {
  const rows = lines.map(({ name, status, job, cause }) => {
    const warnings = job?.warnings.length ? `, ${job.warnings.length} warning(s)` : "";
    const title = job ? element("a", { href: `#${job.id}` }, name) : element("span", {}, name);
    return element(
      "li",
      {},
      title,
      element("small", { className: status }, cause ?? status + warnings),
    );
  });
  byId("batch-list").replaceChildren(...rows);
  const done = lines.filter(({ status }) => status === "succeeded").length;
  const bad = lines.filter(({ cause }) => cause).length;
  byId("tally").textContent =
    `${done} of ${lines.length} done${bad ? `, ${bad} without a result` : ""}`;
  byId("download-all").hidden = !done;
}

export async function downloadAll() {
  for (const { job, status } of lines) if (status === "succeeded") await download(job);
}
