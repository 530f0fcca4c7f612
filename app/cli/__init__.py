"""The `recon` command.

Each command imports what it needs when it runs. That keeps `--help` quick, and keeps numba out of
the supervisor and out of the Celery parent, which forks.
"""

import atexit
import contextlib
import gc
import itertools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from pydantic import ValidationError

import recon
from worker.kernel_cache import ensure_kernel_cache
from worker.logs import configure_logging
from worker.settings import Mismatch, Settings, SetupError

if TYPE_CHECKING:
    from recon.client import Client

# The commands are listed here, since importing the tasks would make `--help` slow.
TASKS = {
    "deblur": "Sharpen a blurred image or stack. With no PSF, the blur is found.",
    "denoise": "Remove noise and keep detail.",
    "fill": "Restore missing or dead pixels.",
    "unmix": "Split a cube into a map for each material.",
}
_OWN_OPTIONS: dict[str, Any] = {
    "context_settings": {"allow_extra_args": True, "ignore_unknown_options": True},
    "add_help_option": False,
}
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_MORE, _SERVICE = "One method, and jobs on a service", "Running the service"

cli = typer.Typer(
    help="Deblur, denoise, fill in or unmix an image, with nothing to tune. For example:\n\n"
    "    recon deblur photo.jpg\n\n"
    "writes photo-deblurred.jpg beside it. `recon deblur --help` has the options.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _add_task(name: str, summary: str) -> None:
    @cli.command(name, help=summary, rich_help_panel="Tasks", **_OWN_OPTIONS)
    def command(context: typer.Context) -> None:
        from app.cli.run import run_task

        raise typer.Exit(run_task(name, context.args))


for _name, _summary in TASKS.items():
    _add_task(_name, _summary)


@cli.command(rich_help_panel="Tasks")
def psf(
    beads: Annotated[Path | None, typer.Argument(help="An image of beads or stars.")] = None,
    model: Annotated[
        str | None, typer.Option(help="A `psf_model` as JSON, in their place.")
    ] = None,
    shape: Annotated[str | None, typer.Option(metavar="Z,Y,X", help="That of the PSF.")] = None,
    spacing: Annotated[
        str | None, typer.Option(metavar="Z,Y,X", help="The data's voxel size, in micrometres.")
    ] = None,
    bead_spacing: Annotated[
        str | None, typer.Option(metavar="Z,Y,X", help="The beads', if their file lacks it.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The PSF's file.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing files.")] = False,
) -> None:
    """Make a PSF from beads or from a model, with a picture of it and its widths."""
    from app.cli.psf import Request, run_psf

    raise typer.Exit(
        run_psf(Request(beads, model, shape, spacing, bead_spacing, output, overwrite))
    )


def _option(setting: str, description: str) -> Any:
    default = Settings.model_fields[setting].default or "the cores, up to 4"
    return typer.Option(help=description, show_default=f"RECON_{setting.upper()}, or {default}")


Host = Annotated[str | None, _option("host", "The address to listen on.")]
Port = Annotated[int | None, _option("port", "The port to listen on.")]
DataDir = Annotated[Path | None, _option("data_dir", "Where jobs and their arrays are kept.")]
Concurrency = Annotated[int | None, _option("concurrency", "How many jobs run at once.")]
Url = Annotated[str | None, typer.Option(help="The service.", show_default="RECON_URL")]
ApiKey = Annotated[str | None, typer.Option(help="Its key.", show_default="RECON_API_KEY")]
JobId = Annotated[str | None, typer.Argument(metavar="ID")]
Labels = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="The jobs with this label. It may be repeated."),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"recon {recon.__version__}")
        raise typer.Exit


@cli.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Declares the options that come before a command."""


@cli.command(rich_help_panel=_SERVICE)
def serve(
    host: Host = None, port: Port = None, data_dir: DataDir = None, concurrency: Concurrency = None
) -> None:
    """Run the API, a worker and, unless RECON_REDIS_URL is set, an embedded Redis server."""
    settings = _configure(host=host, port=port, data_dir=data_dir, concurrency=concurrency)
    from app.stack.serve import serve

    serve(settings)


@cli.command(rich_help_panel=_SERVICE)
def api(host: Host = None, port: Port = None, data_dir: DataDir = None) -> None:
    """Run the API alone, on RECON_REDIS_URL and RECON_STORAGE_URL."""
    settings = _configure(host=host, port=port, data_dir=data_dir)
    from app.api.application import run_api

    run_api(settings)


@cli.command(rich_help_panel=_SERVICE)
def worker(data_dir: DataDir = None, concurrency: Concurrency = None) -> None:
    """Run a worker alone, on RECON_REDIS_URL and RECON_STORAGE_URL."""
    settings = _configure(data_dir=data_dir, concurrency=concurrency)
    from worker.processes import run_worker

    raise typer.Exit(run_worker(settings))


@cli.command(rich_help_panel=_SERVICE)
def start_afresh(
    data_dir: DataDir = None,
    remove_arrays: Annotated[
        bool, typer.Option("--remove-arrays", help="Remove the arrays that have no record.")
    ] = False,
) -> None:
    """Pair the storage with this Redis, after the records were lost. Stop the service first."""
    settings = _configure(data_dir=data_dir)
    from app.stack.afresh import start_afresh

    print(start_afresh(settings, removes=remove_arrays))


@cli.command(rich_help_panel=_MORE, **_OWN_OPTIONS)
def run(context: typer.Context) -> None:
    """Send files to a solver, and save the results. See `recon run SOLVER --help`."""
    from app.cli.run import run

    raise typer.Exit(run(context.args))


@cli.command(rich_help_panel=_MORE)
def jobs(
    status: str | None = None,
    solver: str | None = None,
    limit: Annotated[int, typer.Option(min=1)] = 20,
    as_json: Annotated[bool, typer.Option("--json", help="One line of JSON for each.")] = False,
    url: Url = None,
    api_key: ApiKey = None,
    label: Labels = None,
) -> None:
    """List the service's jobs, newest first."""
    with _client(url, api_key) as client:
        for job in itertools.islice(client.jobs(status, solver, labels=_labels(label)), limit):
            when, solver = job.record["created_at"][:19].replace("T", " "), job.record["solver"]
            line = f"{job.id}  {when}  {solver:<12} {job.status:<10}{job.progress['fraction']:5.0%}"
            print(json.dumps(job.record) if as_json else line)


@cli.command(rich_help_panel=_MORE)
def cancel(
    job_id: JobId = None, url: Url = None, api_key: ApiKey = None, label: Labels = None
) -> None:
    """Stop a job, or all that have a label."""
    _require_one(job_id, label)
    with _client(url, api_key) as client:
        if job_id:
            job = client.job(job_id).cancel()
            print(job.id, job.status)
        else:
            print(f"{client.cancel_jobs(_labels(label))} job(s) canceled.")


@cli.command(rich_help_panel=_MORE)
def delete(
    job_id: JobId = None, url: Url = None, api_key: ApiKey = None, label: Labels = None
) -> None:
    """Remove a job and its arrays from the service, or all that have a label."""
    _require_one(job_id, label)
    with _client(url, api_key) as client:
        if job_id:
            client.job(job_id).delete()
        print(f"{1 if job_id else client.delete_jobs(_labels(label))} job(s) deleted.")


@cli.command(rich_help_panel=_MORE)
def results(
    label: Labels,
    output: Annotated[Path, typer.Option("--output", "-o", help="The zip.")] = Path("results.zip"),
    format: Annotated[str | None, typer.Option(metavar="EXT", help="Of every result.")] = None,
    url: Url = None,
    api_key: ApiKey = None,
) -> None:
    """Save the results of all jobs that have a label, as one zip."""
    with _client(url, api_key) as client:
        print(client.save_results(output, _labels(label), format))


def _require_one(job_id: str | None, label: list[str] | None) -> None:
    if bool(job_id) == bool(label):
        raise typer.BadParameter("Give either a job's ID or --label KEY=VALUE.")


def _labels(texts: list[str] | None) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts or ()]
    labels = {key.strip(): value for key, equals, value in pairs if equals}
    if len(labels) < len(pairs):
        raise typer.BadParameter("Each label needs the form KEY=VALUE, and a key of its own.")
    return labels


@cli.command(rich_help_panel=_SERVICE)
def demo(
    output: Annotated[Path, typer.Option(help="Where the pictures go.")] = Path("recon-demo"),
) -> None:
    """Start the service, deblur with no PSF, run each method, save the pictures and stop."""
    from app.cli.demo import run_demo

    run_demo(output)


@cli.command("compile", rich_help_panel=_SERVICE)
def compile_kernels() -> None:
    """Compile the solvers' kernels now, so that no later start has to."""
    _configure()
    from worker.catalog import warm_up

    warm_up()


@cli.command(rich_help_panel=_SERVICE)
def health(half: Annotated[Literal["api", "worker"], typer.Argument()] = "api") -> None:
    """Exit with 0 if this machine's API is ready, or its worker is warm. For health checks."""
    from app.stack.health import is_healthy

    raise typer.Exit(0 if is_healthy(half, _configure()) else 1)


def main() -> None:
    # Importing the libraries makes many objects that all stay, and searching them for cycles,
    # again and again and once more at exit, takes a fifth of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        cli(prog_name="recon")
    except Mismatch as mismatch:
        print(f"recon: {mismatch}", file=sys.stderr)
        sys.exit(Mismatch.STATUS)
    except (SetupError, OSError) as error:
        sys.exit(f"recon: {error}")


@contextlib.contextmanager
def _client(url: str | None, api_key: str | None) -> Iterator["Client"]:
    from app.cli.terminal import complain
    from recon.client import Client, ReconError

    try:
        with Client(url, api_key) as client:
            yield client
    except ReconError as error:
        raise typer.Exit(complain(error)) from None


def _configure(**options: Any) -> Settings:
    """Set up a long-running process, and return its settings. Options beat the environment."""
    try:
        settings = Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        from solvers.declaration.complaints import explain

        causes = (f"RECON_{str(e['loc'][0]).upper()}: {explain([e])}." for e in error.errors())
        raise SetupError(" ".join(causes)) from None
    configure_logging(settings)
    ensure_kernel_cache(settings.data_dir)
    return settings
