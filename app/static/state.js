// The page's one state. All of it follows from the address and from the service's answers.
//
// Whatever waits for an answer belongs to a scope. A new address or a new key ends the scope, which
// aborts its requests and refuses its updates, so that a late answer can change nothing.

import { PASSING } from "./api.js";

const RETRY_MS = 1000;

/**
 * `batch` is `{id, jobs, unsent}`, `job` the open job's record, and `result` all that is needed to
 * draw a job that has succeeded: the open one, or the run before it while that has no result.
 * `history` is `{jobs, older}`, and `trouble` is the text of a failure.
 */
export let state = {};

const painters = [];
export const onState = (painter) => painters.push(painter);

export function update(changes) {
  state = { ...state, ...changes };
  for (const paint of painters) paint(state);
}

export class Scope {
  #controller = new AbortController();
  signal = this.#controller.signal;

  /** End this scope, and return its successor. */
  renewed() {
    this.#controller.abort();
    return new Scope();
  }

  update(changes) {
    this.signal.throwIfAborted();
    update(changes);
  }

  async pause(milliseconds) {
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
    this.signal.throwIfAborted();
  }

  /** What `ask` gives, once the service answers. */
  async patiently(ask) {
    for (;;) {
      try {
        const answer = await ask(this.signal);
        this.update({ isOffline: false });
        return answer;
      } catch (error) {
        if (!PASSING.includes(error.status)) throw error;
        this.update({ isOffline: true });
        await this.pause(RETRY_MS);
      }
    }
  }

  /** Run `work`, and pass on its failure unless the scope has ended. */
  run(work, onError) {
    return work(this).catch((error) => this.signal.aborted || onError(error));
  }
}

/** An address is `#JOB`, `#batch/BATCH` or `#batch/BATCH/JOB`. */
export function place() {
  const parts = location.hash.slice(1).split("/");
  return parts[0] === "batch" ? { batch: parts[1], job: parts[2] } : { job: parts[0] };
}

/** A job that was run again from a batch is opened `within` that batch. */
export function addressOf({ id, labels }, within) {
  const batch = within || (labels.batch && encodeURIComponent(labels.batch));
  return batch ? `#batch/${batch}/${id}` : `#${id}`;
}
