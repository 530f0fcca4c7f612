"""The parts of the service as separate, unsupervised processes, for tests that kill them."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import httpx

from app.stack.embedded_redis import find_binary
from app.stack.local import environment_for, free_port
from app.stack.serve import RECON
from worker.settings import SetupError

_READY_SECONDS = 600


class Cluster:
    """Runs `redis`, and any number of parts whose names begin with `api` or `worker`.

    All listen on loopback. Each has a folder and a log of its own under `folder`.
    """

    def __init__(self, folder: Path, **settings: object) -> None:
        self.folder, self._redis_port = folder, free_port()
        self.redis_url = f"redis://127.0.0.1:{self._redis_port}/0"
        self.settings = {"redis_url": self.redis_url, "storage_url": folder / "blobs", **settings}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._ports: dict[str, int] = {}

    def url(self, name: str = "api") -> str:
        return f"http://127.0.0.1:{self._ports.setdefault(name, free_port())}"

    def start(
        self, *names: str, variables: Mapping[str, str] | None = None, **settings: object
    ) -> None:
        for name in names:
            command: Sequence[str] = [*RECON, "worker"]
            if name == "redis":
                options = (
                    f"--port {self._redis_port} --bind 127.0.0.1 --appendonly yes --appendfsync "
                    "always"
                )
                command = [find_binary(), *options.split()]
            elif name.startswith("api"):
                command = [*RECON, "api", "--port", self.url(name).rpartition(":")[2]]
            self.run(
                name, command, {**environment_for(self.settings | settings), **(variables or {})}
            )

    def run(self, name: str, command: Sequence[str], environment: Mapping[str, str]) -> None:
        """Start any command as the part `name`, in a process group of its own."""
        (self.folder / name).mkdir(exist_ok=True)
        with (self.folder / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                command,
                env=environment,
                cwd=self.folder / name,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def signal(self, name: str, number: int) -> None:
        """Send a signal to a part and to all that it has forked."""
        os.killpg(self.processes[name].pid, number)

    def kill(self, *names: str) -> None:
        for name in names:
            with contextlib.suppress(ProcessLookupError):
                self.signal(name, signal.SIGKILL)
        for name in names:
            self.processes.pop(name).wait()

    def close(self) -> None:
        self.kill(*self.processes)

    def wait_until_ready(self, name: str = "api") -> None:
        deadline = time.monotonic() + _READY_SECONDS
        with httpx.Client(base_url=self.url(name), trust_env=False) as client:
            while time.monotonic() < deadline and all(
                p.poll() is None for p in self.processes.values()
            ):
                with contextlib.suppress(httpx.TransportError):
                    if client.get("/readyz").is_success:
                        return
                time.sleep(0.05)
        logs = "\n".join(log.read_text()[-2000:] for log in self.folder.glob("*.log"))
        raise SetupError(f"The cluster did not become ready. Its logs:\n{logs}")
