"""A real nginx in front of the service."""

import contextlib
import shutil
import socket
import subprocess
import time

import pytest

from app.stack.local import free_port

NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
needs_nginx = pytest.mark.skipif(not NGINX, reason="the tests behind a proxy need nginx")


@contextlib.contextmanager
def nginx(folder, directives):
    """Yields the URL of the location /lab/recon/, which has these directives."""
    port = free_port()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}} http {{"
        + "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
        + f"access_log off; server {{ listen 127.0.0.1:{port}; client_max_body_size 0;"
        + f"location /lab/recon/ {{ {directives} }} }} }}"
    )
    with subprocess.Popen([NGINX, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
        try:
            while not _listens(port):
                assert process.poll() is None
                time.sleep(0.02)
            yield f"http://127.0.0.1:{port}/lab/recon"
        finally:
            process.terminate()


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
