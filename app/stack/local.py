"""A throwaway service for the demo, the tests and the benchmarks."""

import contextlib
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import httpx

from app.stack.serve import RECON
from worker.settings import SetupError

_READY_SECONDS = 600


@dataclass(frozen=True)
class LocalStack:
    """A running `recon serve`."""

    url: str
    data_dir: Path
    process: subprocess.Popen[bytes]
    log: Path

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + _READY_SECONDS
        with httpx.Client(base_url=self.url, trust_env=False) as client:
            while self.process.poll() is None and time.monotonic() < deadline:
                with contextlib.suppress(httpx.TransportError):
                    if client.get("/readyz").is_success:
                        return
                time.sleep(0.1)
        raise SetupError(f"The service did not become ready. Its log:\n{self.log.read_text()}")


@contextlib.contextmanager
def local_service(**settings: object) -> Iterator[str]:
    """Run `recon serve` on a free loopback port, and yield its URL once it is ready.

    Keywords are settings, such as `concurrency=1`. Nothing is left when the block ends.
    """
    with local_stack(settings) as stack:
        yield stack.url


@contextlib.contextmanager
def local_stack(settings: Mapping[str, object]) -> Iterator[LocalStack]:
    """As `local_service`, for callers that also need the process or its folder."""
    with tempfile.TemporaryDirectory(prefix="recon-") as folder:
        log = Path(folder) / "serve.log"
        values = {
            "host": "127.0.0.1",
            "port": free_port(),
            "data_dir": folder,
            "drain_seconds": 0,
            **settings,
        }
        environment = environment_for(values)
        with (
            log.open("wb") as output,
            subprocess.Popen([*RECON, "serve"], env=environment, stdout=output, stderr=output) as p,
        ):
            try:
                url = f"http://{values['host']}:{values['port']}"
                stack = LocalStack(url, Path(str(values["data_dir"])), p, log)
                stack.wait_until_ready()
                yield stack
            finally:
                p.terminate()
                p.wait()


def environment_for(settings: Mapping[str, object]) -> dict[str, str]:
    """This process's variables with other settings. Its own may name a real deployment."""
    others = {
        name: value
        for name, value in os.environ.items()
        if name == "RECON_START_METHOD" or not name.upper().startswith(("RECON_", "AWS_"))
    }
    return others | {f"RECON_{name.upper()}": str(value) for name, value in settings.items()}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
