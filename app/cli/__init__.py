"""The `recon` command.

Each command imports what it needs when it runs. That keeps `--help` quick, and keeps numba out of
the supervisor and out of the Celery parent, which forks.
"""

import logging
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import ValidationError

from worker.kernel_cache import ensure_kernel_cache
from worker.settings import Settings, SetupError

cli = typer.Typer(
    help="Image and signal reconstruction as a web service.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _option(setting: str, description: str) -> Any:
    default = Settings.model_fields[setting].default
    return typer.Option(help=description, show_default=f"RECON_{setting.upper()}, or {default}")


Host = Annotated[str | None, _option("host", "The address to listen on.")]
Port = Annotated[int | None, _option("port", "The port to listen on.")]
DataDir = Annotated[Path | None, _option("data_dir", "Where jobs and their arrays are kept.")]
Concurrency = Annotated[int | None, _option("concurrency", "How many jobs run at once.")]


@cli.command()
def serve(
    host: Host = None, port: Port = None, data_dir: DataDir = None, concurrency: Concurrency = None
) -> None:
    """Run the API, a worker and, unless RECON_REDIS_URL is set, an embedded Redis server."""
    settings = _configure(host=host, port=port, data_dir=data_dir, concurrency=concurrency)
    from app.stack.serve import serve

    serve(settings)


@cli.command()
def api(host: Host = None, port: Port = None, data_dir: DataDir = None) -> None:
    """Run the API alone, on RECON_REDIS_URL and RECON_STORAGE_URL."""
    settings = _configure(host=host, port=port, data_dir=data_dir)
    from app.api import run_api

    run_api(settings)


@cli.command()
def worker(data_dir: DataDir = None, concurrency: Concurrency = None) -> None:
    """Run a worker alone, on RECON_REDIS_URL and RECON_STORAGE_URL."""
    settings = _configure(data_dir=data_dir, concurrency=concurrency)
    from worker.tasks import run_worker

    raise typer.Exit(run_worker(settings))


@cli.command()
def demo(
    output: Annotated[Path, typer.Option(help="Where the pictures go.")] = Path("recon-demo"),
) -> None:
    """Start the service, send each solver a generated problem, save the pictures and stop."""
    from app.cli.demo import run_demo

    run_demo(output)


def main() -> None:
    try:
        cli(prog_name="recon")
    except (SetupError, OSError) as error:
        sys.exit(f"recon: {error}")


def _configure(**options: Any) -> Settings:
    """Set up a long-running process, and return its settings. Options beat the environment."""
    try:
        settings = Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        causes = (f"RECON_{str(e['loc'][0]).upper()}: {e['msg']}." for e in error.errors())
        raise SetupError(" ".join(causes)) from None
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)-7s %(message)s")
    ensure_kernel_cache(settings.data_dir)
    return settings
