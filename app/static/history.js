// The list of jobs: a page at a time, filtered, and kept true while any of them is under way.

import { fetchJson, isActive, jobPath, query, request } from "./api.js";
import { action, byId, element, fillSelect, whenChanged } from "./dom.js";
import { entryOf } from "./loading.js";
import { addressOf, onState, place, Scope, state, update } from "./state.js";
import { settingsOf, titleOf } from "./words.js";

const PAGE = 8;
const REFRESH_MS = 1500;

let scope = new Scope();
let complain;
/** The cursor of each page that leads to this one. */
let cursors = [];

export function refreshHistory(onError = complain) {
  [scope, complain] = [scope.renewed(), onError];
  if (!state.history) cursors = [];
  const filter = { status: byId("only-status").value, solver: byId("only-solver").value };
  const path = `/v1/jobs?${query({ ...filter, limit: PAGE, cursor: cursors.at(-1) })}`;
  scope.run(async (own) => {
    for (;;) {
      const { jobs, next_cursor: older } = await own.patiently((signal) =>
        fetchJson(path, { signal }),
      );
      if (!jobs.length && cursors.length) return turnTo(cursors.slice(0, -1));
      own.update({ history: { jobs, older } });
      if (!jobs.some(isActive)) return;
      await own.pause(REFRESH_MS);
    }
  }, complain);
}

/** The answers for one key must not reach the next one's page. */
export function forgetHistory() {
  scope = scope.renewed();
  update({ history: null });
}

function turnTo(pages) {
  cursors = pages;
  refreshHistory();
}

async function remove(job) {
  if (!confirm(`Delete ${titleOf(job)}, with its input and its result?`)) return;
  await request(jobPath(job.id), () => true, { method: "DELETE" }).catch((error) => {
    if (error.status !== 404) throw error;
  });
  const isOpen = [state.job, ...(state.result?.runs ?? []), ...(state.batch?.jobs ?? [])];
  if (job.id === place().job) location.hash = state.batch ? `batch/${state.batch.id}` : "";
  else if (isOpen.some((own) => own?.id === job.id)) window.onhashchange();
  else refreshHistory();
}

function row(job) {
  const when = new Date(job.created_at).toLocaleString([], {
    dateStyle: "medium",
    timeStyle: "short",
  });
  const kind = job.task ? entryOf(job).title : job.solver;
  const link = element(
    "a",
    { href: addressOf(job), ariaCurrent: job.id === state.job?.id ? "true" : null },
    element("span", {}, titleOf(job)),
    element("small", { className: job.status }, job.status),
    element(
      "small",
      { className: "facts" },
      [kind, when, settingsOf(job)].filter(Boolean).join(", "),
    ),
  );
  const button = element("button", { type: "button", ariaLabel: `Delete ${titleOf(job)}` }, "✕");
  button.onclick = action(button, () => remove(job), complain);
  return element("li", {}, link, button);
}

onState(({ history, job, entries }) => {
  // The open job's own answers are the more recent.
  const jobs = (history?.jobs ?? []).map((own) =>
    own.id === job?.id && isActive(own) ? job : own,
  );
  whenChanged("history", `${job?.id} ${jobs.map(({ id, status }) => id + status)}`, () =>
    byId("recent").replaceChildren(...jobs.map(row)),
  );
  whenChanged("solvers", Boolean(entries), () => {
    const names = (entries ?? []).map(({ name, title, isTask }) => [name, isTask ? title : name]);
    fillSelect(byId("only-solver"), [["", "Any task"], ...names]);
  });
  byId("newer").hidden = !history || !cursors.length;
  byId("older").hidden = !history?.older;
});

byId("newer").onclick = () => turnTo(cursors.slice(0, -1));
byId("older").onclick = () =>
  cursors.includes(state.history.older) || turnTo([...cursors, state.history.older]);
byId("only-status").onchange = byId("only-solver").onchange = () => turnTo([]);
