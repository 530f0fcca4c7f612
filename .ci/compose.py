"""Runs the compose file, with two workers, through a killed worker, a restart of Redis, and `down`.

Docker does the work where it has an engine. Otherwise it needs root on Debian, with buildah,
debootstrap, podman, runc, netavark, aardvark-dns, catatonit, iproute2 and `docker-compose`. The
images are then made as `image.py` makes them, and run in a network namespace of their own.
"""

import argparse
import contextlib
import json
import os
import random
import secrets
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from image import (
    IMAGE,
    ROOT,
    Buildah,
    denoise,
    fetch,
    has_engine,
    output_of,
    require,
    timed,
)

_PATIENCE_SECONDS = 300
_PROGRAMS = ("podman", "runc", "docker-compose", "unshare", "ip")
# Some seconds of work, whose result depends on every iteration.
_SLOW = {"weight": 1e3, "delta": 1e-6, "tol": 0, "max_iter": 8000, "dtype": "float64"}


class Project:
    """The compose file under a name and a key of its own. Its port, 8000, must be free."""

    def __init__(self, engine: str, compose: list[str]) -> None:
        self.name, self.engine = f"recon-test-{secrets.token_hex(4)}", engine
        self._compose = [
            *compose,
            f"--project-name={self.name}",
            f"--file={ROOT}/docker-compose.yml",
        ]
        key = secrets.token_hex(16)
        self.url, self.headers = "http://127.0.0.1:8000", {"Authorization": f"Bearer {key}"}
        os.environ.update(RECON_API_KEYS=f"test:{key}", RECON_WORKERS="2")

    def compose(self, *words: str) -> str:
        return output_of(*self._compose, *words)

    def up(self) -> None:
        """Once this returns, a job must run with no further waiting."""
        with timed("`up --wait`"):
            self.compose("up", "--no-build", "--wait", f"--wait-timeout={_PATIENCE_SECONDS}")
        self.get("/readyz")
        require(len(workers := self.workers()) == 2, "there are not two workers")
        for worker in workers:
            output_of(self.engine, "exec", worker, "recon", "health", "worker")
        denoise(self.url, self.headers)

    def workers(self) -> list[str]:
        return self.compose("ps", "--quiet", "worker").split()

    def get(self, path: str) -> bytes:
        return fetch(self.url + path, self.headers)

    def start_slow_jobs(self) -> list[str]:
        """Enough of them that both workers are busy, however many each runs at once."""
        noise = random.Random(0)
        data = [[noise.gauss(0, 9) for _ in range(192)] for _ in range(192)]
        body = json.dumps({"inputs": {"data": data}, "params": _SLOW}).encode()
        headers = self.headers | {"Content-Type": "application/json"}
        answers = (fetch(f"{self.url}/v1/solvers/mm-mg/jobs", headers, body) for _ in range(8))
        ids = [json.loads(answer)["id"] for answer in answers]
        _eventually(lambda: self.job(ids[1])["progress"]["iteration"], "no job starts")
        return ids

    def job(self, job_id: str) -> Any:
        return json.loads(self.get(f"/v1/jobs/{job_id}"))

    def finish(self, ids: list[str]) -> int:
        """Require one result of them all, and each once in the feed. Returns the attempts."""
        _eventually(lambda: all(self.job(own)["finished_at"] for own in ids), "a job never ends")
        jobs = list(map(self.job, ids))
        require(all(job["status"] == "succeeded" for job in jobs), f"a job has failed: {jobs}")
        results = {self.get(f"/v1/jobs/{own}/outputs/result.npy") for own in ids}
        require(len(results) == 1, "the results of like jobs differ")
        feed = [job["id"] for job in json.loads(self.get("/v1/jobs?ended_after=0"))["jobs"]]
        require(all(feed.count(own) == 1 for own in ids), "the feed misses or repeats a job")
        return sum(job["attempts"] for job in jobs)


def check(project: Project) -> None:
    try:
        project.up()
        with timed("A killed worker"):
            ids = project.start_slow_jobs()
            output_of(project.engine, "kill", project.workers()[0])
            require(project.finish(ids) > len(ids), "the killed worker had no job")
        project.up()
        with timed("A restart of Redis"):
            ids = project.start_slow_jobs()
            project.compose("restart", "redis")
            project.finish(ids)
        with timed("`down` and `up`"):
            ids += project.start_slow_jobs()
            project.compose("down")
            project.up()
            project.finish(ids)
    except SystemExit:
        print(project.compose("logs", "--tail=40"), file=sys.stderr)
        raise
    finally:
        project.compose("down", "--volumes", "--rmi=local", "--timeout=1")
    print("The compose file passed.")


def _eventually(holds: Callable[[], object], fault: str) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if holds():
                return
        time.sleep(0.3)
    require(False, fault)


def _build_for_podman(cleanup: contextlib.ExitStack) -> Path:
    """Returns the folder of the images' storage."""
    absent = [program for program in _PROGRAMS if not shutil.which(program)]
    require(not absent, f"without a Docker engine, it needs {', '.join(absent)}")
    buildah = Buildah(cleanup)
    buildah.build()
    # As in the official image, Redis works in /data, and answers other containers.
    entry = json.dumps(["sh", "-c", 'exec "$@" --protected-mode no', "sh"])
    settings = "--workingdir=/data", f"--entrypoint={entry}"
    buildah.make_stand_in("docker.io/library/redis:7-alpine", "redis-server", *settings)
    return buildah.folder


def _check_with_podman(folder: Path, cleanup: contextlib.ExitStack) -> None:
    """Runs in the new network namespace."""
    output_of("ip", "link", "set", "lo", "up")
    # Podman's own limits are higher than an unprivileged machine may set.
    own = ["nofile=4096:4096", "nproc=4096:4096"]
    (folder / "containers.conf").write_text(
        f"[containers]\ndefault_ulimits={json.dumps(own)}\n"
        '[engine]\nruntime="runc"\ncgroup_manager="cgroupfs"\nevents_logger="file"\n'
        f'tmp_dir="{folder}/podman"\n'
        f'[network]\nnetwork_backend="netavark"\nnetwork_config_dir="{folder}/networks"\n'
    )
    (folder / "storage.conf").write_text(
        f'[storage]\ndriver="vfs"\ngraphroot="{folder}/storage"\nrunroot="{folder}/run"\n'
    )
    socket = folder / "podman.sock"
    os.environ["CONTAINERS_CONF"] = str(folder / "containers.conf")
    os.environ["CONTAINERS_STORAGE_CONF"] = str(folder / "storage.conf")
    os.environ["DOCKER_HOST"] = f"unix://{socket}"
    command = ["podman", "system", "service", "--time=0", f"unix://{socket}"]
    cleanup.callback(cleanup.enter_context(subprocess.Popen(command)).terminate)
    _eventually(socket.exists, "podman does not start")
    project, done = Project("podman", ["docker-compose"]), threading.Event()
    for service in ("api", "worker"):
        output_of("podman", "tag", IMAGE, f"docker.io/library/{project.name}-{service}")

    def check_health() -> None:
        """Podman leaves this to systemd, which may not be there."""
        while not done.wait(2):
            for container in output_of("podman", "ps", "--quiet").split():
                subprocess.run(["podman", "healthcheck", "run", container], capture_output=True)

    (checker := threading.Thread(target=check_health)).start()
    cleanup.callback(checker.join)
    cleanup.callback(done.set)
    check(project)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    with contextlib.ExitStack() as cleanup:
        if folder := parser.parse_args().inside:
            _check_with_podman(folder, cleanup)
        elif has_engine("docker"):
            project = Project("docker", ["docker", "compose"])
            project.compose("build")
            check(project)
        else:
            again = [sys.executable, __file__, f"--inside={_build_for_podman(cleanup)}"]
            sys.exit(subprocess.run(["unshare", "--net", *again]).returncode)


if __name__ == "__main__":
    main()
