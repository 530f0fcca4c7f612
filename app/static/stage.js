// Draws the open job: its heading, its status, its progress and its warnings.

import { curlCommand, isActive, orderFor } from "./api.js";
import { byId, element, notice, say, whenChanged } from "./dom.js";
import { entryOf } from "./loading.js";
import { remedyFor } from "./remedies.js";
import { onState, place } from "./state.js";
import { brief, duration, plain, settingsOf, titleOf } from "./words.js";

const COLD =
  "The service is starting. It first compiles its code, which takes about a minute, once.";

/** The orders that this tab has sent, by job. Only they know the user's own file names. */
export const sentOrders = new Map();

let handlerFor;
/** `make` takes a button and the parameters to change, and gives that button's handler. */
export const setRerun = (make) => (handlerFor = make);

function statusOf({ job, isCold, isOffline, isUploading }) {
  if (isOffline) return "Waiting for the service…";
  if (isUploading) return "Uploading…";
  if (!job) return "";
  const { status, progress, parts, params } = job;
  if (status === "queued") return isCold ? COLD : "Waiting for a worker";
  if (status === "running")
    return parts
      ? `${progress.stage}, ${parts.done} of ${parts.total} parts done`
      : `${progress.stage}, iteration ${progress.iteration}`;
  if (status !== "succeeded") return status === "failed" ? "Failed" : "Canceled";
  const strength = (params.strength ?? 1) === 1 ? "" : `, strength ${brief(params.strength)}`;
  return `Done in ${duration(job.report.seconds)}${strength}`;
}

function warningOf(warning, job) {
  const node = notice(plain(warning.message));
  const remedy = !isActive(job) && remedyFor(warning, job, entryOf(job));
  if (!remedy) return node;
  const button = element("button", { type: "button" }, remedy.label);
  button.onclick = handlerFor(button, remedy.changes);
  node.append(button);
  return node;
}

onState((state) => {
  const { job, result, trouble, keyTrouble } = state;
  const isWelcome = !job && !place().job && !place().batch;
  const otherwise = isWelcome || keyTrouble ? "Your result appears here" : trouble ? "No job" : "";
  say("heading", job ? titleOf(job) : otherwise);
  say("status", statusOf(state));
  byId("welcome").hidden = !isWelcome;
  byId("running").hidden = !(job && isActive(job));
  byId("progress").value = job?.progress.fraction ?? 0;

  // All that stands around a picture is that picture's, also while another run is under way.
  const shown = result?.job ?? job;
  const isEarlier = Boolean(job) && shown.id !== job.id;
  say(
    "earlier",
    isEarlier ? `This is the earlier result (${settingsOf(shown) || "automatic"}).` : "",
  );
  say("reason", shown?.report?.reason ?? "");
  const errors = [keyTrouble, trouble, job?.error?.message].filter(Boolean);
  whenChanged("errors", errors.join(), () =>
    byId("errors").replaceChildren(...errors.map((text) => notice(plain(text), true))),
  );
  whenChanged("warnings", shown && `${shown.id} ${shown.status}`, () => {
    byId("messages").replaceChildren(...(shown?.warnings ?? []).map((w) => warningOf(w, shown)));
    byId("curl-box").hidden = !shown;
    say("curl", shown ? curlCommand(sentOrders.get(shown.id) ?? orderFor(shown)) : "");
  });
});
