"""Builds the container image, runs a job through it over HTTP, and stops it.

Docker or Podman does the work where one of them has a working engine. Otherwise buildah does it in
a chroot, which needs root on Debian. That route contacts no container registry: it makes a base
from this machine's Debian mirror, and gives it the name of the Dockerfile's base.
"""

import argparse
import ast
import contextlib
import json
import math
import os
import platform
import random
import re
import secrets
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
IMAGE = "localhost/recon-image-test"
_PORT = 8000
_PATIENCE_SECONDS = 300
_STOP_SECONDS = 60
_BASE_PACKAGES = "python3,python3-venv,python-is-python3,ca-certificates"
_PIP_SETTINGS = {"index-url", "extra-index-url", "trusted-host", "proxy", "default-timeout"}


class Engine:
    """Docker or Podman, which take the same commands."""

    def __init__(self, program: str, cleanup: contextlib.ExitStack) -> None:
        self._program, self._cleanup = program, cleanup
        self._name = f"recon-test-{secrets.token_hex(4)}"

    def build(self) -> int:
        """Build the image, and return its size in bytes."""
        with timed("Building the image"):
            subprocess.run([self._program, "build", "--tag", IMAGE, ROOT], check=True)
        self._cleanup.callback(output_of, self._program, "rmi", IMAGE)
        return int(output_of(self._program, "image", "inspect", "--format", "{{.Size}}", IMAGE))

    def start(self, port: int, key: str) -> subprocess.Popen[bytes]:
        options = [f"--publish=127.0.0.1:{port}:{_PORT}", f"--env=RECON_API_KEYS=test:{key}"]
        output_of(self._program, "create", "--name", self._name, *options, IMAGE)
        self._cleanup.callback(output_of, self._program, "rm", "--force", "--volumes", self._name)
        return subprocess.Popen([self._program, "start", "--attach", self._name])

    def execute(self, *command: str) -> str:
        return output_of(self._program, "exec", self._name, *command)

    def terminate(self) -> None:
        output_of(self._program, "kill", "--signal", "TERM", self._name)


class Buildah:
    """Buildah in a chroot, with its storage in a temporary folder."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        if os.geteuid() or not all(map(shutil.which, ["buildah", "debootstrap"])):
            sys.exit("This needs Docker or Podman, or else root, buildah and debootstrap.")
        self._cleanup = cleanup
        self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="recon-")))
        # The image's user must be able to reach its root folder.
        self.folder.chmod(0o711)
        storage = [f"--root={self.folder / 'storage'}", f"--runroot={self.folder / 'run'}"]
        self._buildah = ["buildah", "--storage-driver=vfs", *storage]

    def build(self) -> int:
        """Build the image, and return its size in bytes."""
        with timed("Making the base"):
            base = re.findall(r"(?m)^FROM (\S+)", (ROOT / "Dockerfile").read_text())[0]
            self.make_stand_in(base, _BASE_PACKAGES)
        options = ["--isolation=chroot", "--pull-never", "--format=docker", *self._pip_mounts()]
        with timed("Building the image"):
            subprocess.run([*self._buildah, "build", *options, "--tag", IMAGE, ROOT], check=True)
        image = json.loads(output_of(*self._buildah, "inspect", "--type=image", IMAGE))
        self._command: list[str] = image["Docker"]["config"]["Cmd"]
        self._container = output_of(*self._buildah, "from", "--pull-never", IMAGE)
        return sum(layer["size"] for layer in json.loads(image["Manifest"])["layers"])

    def start(self, port: int, key: str) -> subprocess.Popen[bytes]:
        # A chroot shares this machine's network, so the service itself must keep to loopback.
        settings = ["RECON_HOST=127.0.0.1", f"RECON_PORT={port}", f"RECON_API_KEYS=test:{key}"]
        options = ["--isolation=chroot", *(f"--env={setting}" for setting in settings)]
        self._run = [*self._buildah, "run", *options, self._container, "--"]
        # The shell reports its process id, which the service then takes over.
        reporting = ["sh", "-c", 'echo $$ && exec "$@" >&2', "sh", *self._command]
        process = subprocess.Popen(
            [*self._run, *reporting], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
        )
        assert process.stdout
        self._pid = int(process.stdout.readline())
        self._cleanup.callback(self._end, process)
        return process

    def execute(self, *command: str) -> str:
        return output_of(*self._run, *command)

    def terminate(self) -> None:
        os.kill(self._pid, signal.SIGTERM)

    def _end(self, process: subprocess.Popen[bytes]) -> None:
        """Leave no service behind after a check has failed."""
        for ending in (signal.SIGTERM, signal.SIGKILL):
            if process.poll() is None:
                with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.kill(self._pid, ending)
                    process.wait(_STOP_SECONDS)

    def make_stand_in(self, name: str, packages: str, *settings: str) -> None:
        """An image of Debian with these packages, under the name of a registry's image."""
        mirror, release = _debian_source()
        tree = Path(tempfile.mkdtemp(dir=self.folder)) / "tree"
        options = ["--variant=minbase", f"--include={packages}"]
        output_of("debootstrap", *options, release, str(tree), mirror)
        for package in tree.glob("var/cache/apt/archives/*.deb"):
            package.unlink()
        container = output_of(*self._buildah, "from", "scratch")
        output_of(*self._buildah, "add", container, str(tree), "/")
        output_of(
            *self._buildah, "config", f"--env=PATH=/usr/sbin:{os.defpath}", *settings, container
        )
        output_of(*self._buildah, "commit", "--quiet", "--rm", container, name)

    def _pip_mounts(self) -> list[str]:
        """Lend the build this machine's package index and certificates. The image keeps neither."""
        settings: dict[str, str] = {}
        for line in output_of(sys.executable, "-m", "pip", "config", "list").splitlines():
            name, _, value = line.partition("=")
            # The environment is listed first, and overrides the files.
            settings.setdefault(name.rpartition(".")[2], ast.literal_eval(value))
        lines = ["[global]"]
        for name in _PIP_SETTINGS & settings.keys():
            # This machine's folders do not exist in the build.
            if remote := [v for v in settings[name].split() if not v.startswith(("file:", "/"))]:
                lines.append(f"{name} = {' '.join(remote)}")
        lent = self.folder / "pip"
        lent.mkdir()
        if certificates := settings.get("cert") or ssl.get_default_verify_paths().cafile:
            shutil.copyfile(certificates, lent / "certificates.pem")
            lines.append("cert = /etc/xdg/pip/certificates.pem")
        (lent / "pip.conf").write_text("\n".join(lines) + "\n")
        return [f"--volume={lent}:/etc/xdg/pip:ro"]


def check(runner: Engine | Buildah) -> None:
    print(f"The image takes {runner.build() / 1e6:,.0f} MB.", flush=True)
    port, key = free_port(), secrets.token_hex(16)
    url, headers = f"http://127.0.0.1:{port}", {"Authorization": f"Bearer {key}"}
    with timed("Starting"):
        service = runner.start(port, key)
        _wait_until_ready(url, service)
    require(runner.execute("id", "-u") != "0", "the image runs as root")
    runner.execute("recon", "health")
    require(b"<html" in fetch(url, {}), "the web page is not served")
    with timed("The job"):
        denoise(url, headers)
    with timed("Stopping"):
        runner.terminate()
        status = service.wait(_STOP_SECONDS)
    require(status == 0, f"SIGTERM ended the service with status {status}")
    print("The image passed.")


def denoise(url: str, headers: Mapping[str, str]) -> None:
    """Send a noisy square, and require a result with under half of its error."""
    truth = [[100.0 * (16 <= x < 48 and 16 <= y < 48) for x in range(64)] for y in range(64)]
    noise = random.Random(0)
    noisy = [[value + noise.gauss(0, 10) for value in row] for row in truth]
    sending = {**headers, "Content-Type": "application/json", "Prefer": "wait=60"}
    body = json.dumps({"inputs": {"data": noisy}}).encode()
    job = json.loads(fetch(f"{url}/v1/tasks/denoise/jobs", sending, body))
    require(job["status"] == "succeeded", f"the job is {job['status']}: {job.get('error')}")
    result = json.loads(fetch(f"{url}/v1/jobs/{job['id']}/outputs/result.json", headers))

    def error(image: Any) -> float:
        return math.hypot(*map(math.dist, image, truth)) / len(truth)

    print(f"The job took the RMS error from {error(noisy):.2f} to {error(result):.2f}.")
    require(error(result) < error(noisy) / 2, "the result is not denoised")


def _wait_until_ready(url: str, service: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        require(service.poll() is None, f"the service ended with status {service.returncode}")
        require(time.monotonic() < deadline, "the service never became ready")
        try:
            fetch(f"{url}/readyz", {})
        except OSError:
            time.sleep(0.2)
        else:
            return


def fetch(url: str, headers: Mapping[str, str], body: bytes | None = None) -> bytes:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(urllib.request.Request(url, body, dict(headers)), timeout=90) as response:
        return response.read()


def _debian_source() -> tuple[str, str]:
    """The mirror that apt uses for this machine's release of Debian, and that release's name."""
    release = platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    query = ["--format=$(REPO_URI)", "Origin: Debian", f"Codename: {release}"]
    mirrors = output_of("apt-get", "indextargets", *query).split()
    require(bool(mirrors), "apt knows no Debian mirror for this release. Run apt-get update")
    return mirrors[0], release


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def has_engine(program: str) -> bool:
    """A client may be installed with no engine behind it."""
    try:
        return subprocess.run([program, "info"], capture_output=True, timeout=30).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def output_of(*command: str) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
    require(done.returncode == 0, f"{command[0]} ended with {done.returncode}.\n{done.stdout}")
    return done.stdout.strip()


def require(holds: bool, fault: str) -> None:
    if not holds:
        sys.exit(f"The test failed: {fault}")


@contextlib.contextmanager
def timed(step: str) -> Iterator[None]:
    start = time.monotonic()
    yield
    print(f"{step} took {time.monotonic() - start:.1f} s.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=["docker", "podman", "buildah"])
    working = filter(has_engine, ["docker", "podman"])
    engine = parser.parse_args().engine or next(working, "buildah")
    print(f"Testing the image with {engine}.", flush=True)
    with contextlib.ExitStack() as cleanup:
        check(Buildah(cleanup) if engine == "buildah" else Engine(engine, cleanup))


if __name__ == "__main__":
    main()
