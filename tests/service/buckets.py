"""A stand-in for S3 on loopback."""

import sys

from app.stack.local import environment_for, free_port


def start_s3(cluster):
    """Run it as a part of the cluster, and return the variables that lead to it."""
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    cluster.run("s3", command, environment_for({}))
    return {
        "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_REGION": "us-east-1",
        "NO_PROXY": "127.0.0.1",
    }
