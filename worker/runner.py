"""One attempt at one job: claim it, solve it, store the outputs, end it."""

import logging
import time
from dataclasses import dataclass

from solvers.errors import SolverError
from worker.blobs import Blobs, load, save
from worker.calling import arguments_for, implied_params, main_input, outputs_of
from worker.catalog import CATALOG
from worker.job import FORMAT_VERSION, Job, Message, Outcome, Report, new_id
from worker.lease import Lease
from worker.store import JobStore

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Runner:
    """Runs jobs in this process, one at a time."""

    store: JobStore
    blobs: Blobs
    lease_seconds: float

    def warm_up(self) -> None:
        """Compile every kernel, or load it from the cache, so that no job has to."""
        for method in CATALOG.values():
            log.info("Preparing the kernels of %s; a first start compiles them", method.name)
            method.warm_up()

    def run(self, job_id: str) -> None:
        """Run the job if it is still queued. An id that is delivered twice runs once."""
        token = new_id()
        job = self.store.claim(job_id, token, self.lease_seconds)
        if job is None:
            return
        folder = f"{job.id}/{token}"
        with Lease(self.store, job.id, token, self.lease_seconds) as lease:
            outcome = self._attempt(job, folder, lease)
            accepted = outcome is not None and lease.finish(outcome)
        if outcome is None or not accepted:
            log.info("Job %s was canceled, deleted or given to another worker", job.id)
            self.blobs.delete(folder if self.store.get(job.id) else job.id)
        elif outcome.error:
            log.info("Job %s failed: %s", job.id, outcome.error.code)
            self.blobs.delete(folder)
        else:
            log.info("Job %s succeeded", job.id)

    def _attempt(self, job: Job, folder: str, lease: Lease) -> Outcome | None:
        """The outcome, whatever goes wrong; or None, if the job stopped being ours."""
        if job.version > FORMAT_VERSION or job.solver not in CATALOG:
            message = "This worker is older than the API that took the job. Upgrade the workers."
            return Outcome.failure("worker_outdated", message)
        try:
            return self._solve(job, folder, lease)
        except SolverError as error:
            return Outcome.failure(error.code, error.message)
        except MemoryError:
            # Celery takes this one as a reason to stop the whole worker.
            message = "The worker ran out of memory. Try a smaller input, or a larger worker."
            return Outcome.failure("out_of_memory", message)
        except OSError as error:
            log.warning("Job %s could not use storage: %s", job.id, error)
            message = f"The worker could not read or write the job's arrays: {error.strerror}."
            return Outcome.failure("storage_error", message)
        except Exception:
            log.exception("Job %s met a bug", job.id)
            message = "The solver failed unexpectedly. The worker's log has the cause."
            return Outcome.failure("internal_error", message)

    def _solve(self, job: Job, folder: str, lease: Lease) -> Outcome | None:
        method = CATALOG[job.solver]
        inputs = {name: load(self.blobs, stored) for name, stored in job.order.inputs.items()}
        arguments = arguments_for(method, inputs, job.order.params)
        began = time.perf_counter()
        result = method.function(**arguments, callback=lease.callback)
        seconds = time.perf_counter() - began
        if lease.lost:
            return None
        return Outcome(
            report=Report(
                converged=result.converged,
                stop_reason=result.stop_reason,
                iterations=result.iterations,
                seconds=seconds,
                chosen={**implied_params(method, inputs, job.order.params), **result.chosen},
                metrics=dict(result.metrics),
            ),
            outputs={
                name: save(self.blobs, f"{folder}/{name}.npy", dataset)
                for name, dataset in outputs_of(method, result, inputs[main_input(inputs)]).items()
            },
            warnings=[Message(code=note.code, message=note.message) for note in result.warnings],
        )
