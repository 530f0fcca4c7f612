"""Whether the arrays in storage and the records in Redis belong together.

An array that has no record counts as litter. With a mistyped address, an emptied Redis or a
bucket that two services share, every array would. So both sides hold one random name, and
nothing is judged by its lack of a record unless the two names agree.
"""

import logging
import shlex

from redis import RedisError

from worker.blobs import Blobs, discard
from worker.job import is_id, new_id
from worker.settings import Mismatch, Settings
from worker.store import JobStore

log = logging.getLogger(__name__)

MARKER = "pairing.txt"


class Pairing:
    """Any number of processes may pair at once. Redis is written first, and read last."""

    def __init__(self, store: JobStore, blobs: Blobs, settings: Settings) -> None:
        self._store, self._blobs, self._settings = store, blobs, settings

    def establish(self) -> str:
        """The name that the two share. New storage gets one, as does that of an earlier release.

        Raises:
            Mismatch: They do not belong together.
        """
        name = self._marker() or self._adopt()
        if (known := self._store.pairing()) != name:
            cause = "belongs to other storage" if known else "has been emptied, or is another one"
            raise self._mismatch(f"The storage holds a service's arrays, but Redis {cause}")
        return name

    def require(self) -> None:
        """As `establish`, at a start. What does not answer may only be starting too."""
        try:
            self.establish()
        except (RedisError, OSError) as error:
            log.warning("Storage and Redis cannot be compared yet: %s", error)

    def is_litter(self, job_id: str) -> bool:
        """Whether the arrays of this job are known to be wanted no longer."""
        try:
            return self._store.is_forgotten(job_id, self.establish())
        except (Mismatch, OSError):
            return False

    def start_afresh(self, *, removes: bool) -> int:
        """Pair the two whatever they hold, and return how many jobs have arrays but no record."""
        strays = self._store.unrecorded(self._job_folders())
        self._mark(self._store.pair(new_id(), [] if removes else strays, anew=True))
        for job_id in strays if removes else ():
            discard(self._blobs, job_id, "the operator started afresh")
        return len(strays)

    def _adopt(self) -> str:
        """A killed process may have left a few arrays, so most jobs must have their records."""
        ids = self._job_folders()
        strays, has_jobs = self._store.unrecorded(ids), self._store.has_jobs()
        # Another process may have paired them, and taken a job, in the meantime.
        if name := self._marker():
            return name
        if 2 * len(strays) > len(ids):
            raise self._mismatch(
                f"Redis has no record of {len(strays)} of the {len(ids)} job(s) in the storage"
            )
        if has_jobs and not ids:
            raise self._mismatch("Redis holds jobs, but the storage has none of their arrays")
        if strays:
            log.warning("The arrays of %d job(s) have no record, and are kept", len(strays))
        return self._mark(self._store.pair(new_id(), strays))

    def _job_folders(self) -> list[str]:
        return sorted(filter(is_id, {name.partition("/")[0] for name in self._blobs.folders()}))

    def _marker(self) -> str:
        try:
            return self._blobs.get(MARKER).decode(errors="replace").strip()
        except FileNotFoundError:
            return ""

    def _mark(self, name: str) -> str:
        self._blobs.put(MARKER, f"{name}\n".encode())
        log.info("Storage and Redis are paired under the name %s", name)
        return name

    def _mismatch(self, cause: str) -> Mismatch:
        settings, command = self._settings, "recon start-afresh"
        if "data_dir" in settings.model_fields_set:
            command += f" --data-dir {shlex.quote(str(settings.data_dir))}"
        return Mismatch(
            f"{cause}. The two do not belong together, so nothing has been removed. Check "
            f"RECON_REDIS_URL and the storage, which is {settings.storage_url or settings.data_dir}"
            f". If both are right and the records are lost, run `{command}` with these settings."
        )
