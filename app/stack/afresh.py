"""`recon start-afresh`: going on with storage whose records have been lost."""

from redis import RedisError

from app.stack.serve import with_redis
from worker.blobs import open_blobs
from worker.pairing import Pairing
from worker.redis_link import connect
from worker.settings import Settings, SetupError
from worker.store import JobStore


def start_afresh(settings: Settings, *, removes: bool) -> str:
    """Pair the storage with the Redis of these settings, and say what became of the arrays."""
    with with_redis(settings) as (_, settings), connect(settings.require_redis_url()) as client:
        pairing = Pairing(JobStore(client), open_blobs(settings), settings)
        try:
            strays = pairing.start_afresh(removes=removes)
        except RedisError as error:
            raise SetupError(f"Redis does not answer: {error}") from None
    fate = "were removed" if removes else "are kept; --remove-arrays would remove them"
    arrays = f" The arrays of {strays} job(s) had no record, and {fate}." if strays else ""
    return f"Storage and Redis now belong together, and the service can start.{arrays}"
