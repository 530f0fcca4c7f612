"""Everything that an operator can set, read from `RECON_*` environment variables."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import ByteSize, Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from worker import machine

GIB = 2**30
PATH_PREFIX = r"^(/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*/?$"
_YEARS = 100 * 365 * 24

Bytes = Annotated[ByteSize, Field(gt=0)]
Seconds = Annotated[float, Field(gt=0, le=1e8)]


class Settings(BaseSettings):
    """The settings of one process. Their descriptions make the table in `docs/settings.md`."""

    model_config = SettingsConfigDict(
        env_prefix="RECON_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    host: str = Field(default="127.0.0.1", description="The address that the API listens on.")
    port: int = Field(default=8000, ge=1, le=65535, description="Its port.")
    root_path: str = Field(
        default="",
        pattern=PATH_PREFIX,
        description="The path under which a proxy offers the service, such as `/recon`.",
    )
    api_keys: SecretStr | None = Field(
        default=None, description="Who may call, as `name:key,name:key`."
    )
    allow_unauthenticated: bool = Field(
        default=False, description="Listen beyond loopback even with no keys."
    )
    allowed_hosts: str = Field(
        default="",
        description="With no keys: further host names to answer to, between commas, or `*`.",
    )

    data_dir: Path = Field(
        default=Path("recon-data"), description="The folder for arrays and the embedded server."
    )
    redis_url: str | None = Field(
        default=None,
        pattern=r"^(rediss?|unix)://",
        description="Redis, in place of the embedded one. `recon api` and `worker` need it.",
    )
    storage_url: str | None = Field(
        default=None,
        description="A folder or `s3://bucket/prefix` for arrays, in place of the data folder.",
    )
    input_roots: str = Field(
        default="",
        description="Folders and `s3://bucket/prefix` URLs, between commas, under which a request "
        "may name its inputs. Every caller can read all that lies there.",
    )
    retention_hours: float = Field(
        default=168, gt=0, le=_YEARS, description="How long an ended job is kept."
    )

    concurrency: int | None = Field(
        default=None,
        gt=0,
        description="How many jobs a worker runs at once. By default its cores, up to 4.",
    )
    memory_bytes: Bytes | None = Field(
        default=None,
        description="What a worker's jobs may take together. By default most of what it has.",
    )
    workers_per_host: int = Field(
        default=1, gt=0, description="How many workers share this machine's memory equally."
    )
    start_method: Literal["fork", "spawn"] | None = Field(
        default=None,
        description="How a worker starts its processes. By default `spawn` on macOS, else `fork`.",
    )
    time_limit_seconds: Seconds = Field(default=86400, description="How long a job may run.")
    lease_seconds: Seconds = Field(
        default=30, description="How long a worker may be silent before its job is queued again."
    )
    max_attempts: int = Field(
        default=3, gt=0, description="How many lost attempts it takes to fail a job."
    )
    storage_patience_seconds: Seconds = Field(
        default=600, description="How long an attempt waits for storage that is away or full."
    )
    drain_seconds: float = Field(
        default=5,
        ge=0,
        le=1e8,
        description="How long a stopping worker lets its jobs run before it hands them back.",
    )

    api_memory_bytes: Annotated[ByteSize, Field(ge=10**9)] | None = Field(
        default=None,
        description="What an API process and its decoders may take together, from 1 GB up. By "
        "default an eighth of the machine's memory, and at least 1.5 GB.",
    )
    max_queued_jobs: int = Field(
        default=10_000,
        gt=0,
        description="How many jobs may wait under each key's name, or with no keys in all.",
    )
    max_upload_bytes: Bytes = Field(
        default=ByteSize(256 * GIB), description="The largest request body, or input in storage."
    )
    max_decoded_bytes: Bytes = Field(
        default=ByteSize(1024 * GIB), description="The largest array that a file may decode to."
    )
    max_parts: int = Field(default=256, gt=0, description="The most parts in a multipart body.")
    max_json_depth: int = Field(default=32, ge=8, le=128, description="How deep JSON may nest.")
    log_format: Literal["auto", "json", "text"] = Field(
        default="auto", description="`json` or `text`. `auto` is text on a terminal."
    )

    @field_validator("port", mode="before")
    @classmethod
    def _is_no_service_link(cls, port: object) -> object:
        """Kubernetes sets RECON_PORT to `tcp://...` in every pod beside a service called recon."""
        return cls.model_fields["port"].default if str(port).startswith("tcp://") else port

    @field_validator("storage_url")
    @classmethod
    def _must_be_a_folder_or_bucket(cls, url: str | None) -> str | None:
        if url is not None and "://" in url and not re.match("file://|s3://[^/]", url):
            raise ValueError("it must be a folder, as a path or a file:// URL, or s3://bucket")
        return url

    @field_validator("input_roots")
    @classmethod
    def _must_be_absolute(cls, roots: str) -> str:
        if not all(re.match("/|file:/|s3://[^/]", root) for root in _listed(roots)):
            raise ValueError("each must be an absolute path or s3://bucket/prefix")
        return roots

    @field_validator("api_keys")
    @classmethod
    def _must_be_named_keys(cls, keys: SecretStr | None) -> SecretStr | None:
        if keys is not None:
            _parse_keys(keys)
        return keys

    @property
    def owners(self) -> dict[str, str]:
        """The name behind each API key. Several keys may share a name, and so its jobs."""
        return _parse_keys(self.api_keys) if self.api_keys else {}

    @property
    def roots(self) -> list[str]:
        return _listed(self.input_roots)

    @property
    def is_loopback(self) -> bool:
        """Whether only this machine can reach the API."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def slots(self) -> int:
        return self.concurrency or min(machine.cores(), 4)

    @property
    def job_memory(self) -> int:
        """What a worker on this machine has for jobs, once its own processes have theirs."""
        total = machine.memory(sharers=self.workers_per_host)
        return int(self.memory_bytes or max(0.9 * total - 0.3 * GIB * (self.slots + 1), total / 4))

    @property
    def api_memory(self) -> int:
        return int(self.api_memory_bytes or max(machine.memory() / 8, 1.5e9))

    @property
    def orphan_seconds(self) -> float:
        """How long arrays may lie without a record, as they do during a submission."""
        return max(3600 * min(self.retention_hours, 1), 2 * self.lease_seconds)

    def require_redis_url(self) -> str:
        """The address of Redis, in a process that cannot start a server of its own."""
        if self.redis_url is None:
            raise SetupError("Set RECON_REDIS_URL, or run `recon serve`, which brings a server.")
        return self.redis_url

    def require_safe_address(self) -> None:
        if not (self.is_loopback or self.api_keys or self.allow_unauthenticated):
            raise SetupError(
                f"Anyone who can reach {self.host} could use this service. Set RECON_API_KEYS, or "
                "on a network that you trust, RECON_ALLOW_UNAUTHENTICATED=true."
            )

    def as_environment(self) -> dict[str, str]:
        """The variables that give a child process these settings."""
        values = self.model_dump(exclude_none=True)
        if self.api_keys:
            values["api_keys"] = self.api_keys.get_secret_value()
        return {f"RECON_{name.upper()}": str(value) for name, value in values.items()}


class SetupError(Exception):
    """A process cannot start. The message tells the operator what to change."""


class Mismatch(SetupError):
    """Storage and Redis do not belong together. The process ends with a status of its own."""

    STATUS = os.EX_CONFIG


def _listed(text: str) -> list[str]:
    return [entry.strip() for entry in text.split(",") if entry.strip()]


def _parse_keys(text: SecretStr) -> dict[str, str]:
    owners: dict[str, str] = {}
    for entry in text.get_secret_value().strip(", ").split(","):
        match = re.fullmatch(r"\s*([\w.@-]{1,64}):([!-~]+)\s*", entry, re.ASCII)
        if match is None or match[2] in owners:
            raise ValueError("it must be name:key,name:key, with no key twice and none empty")
        owners[match[2]] = match[1]
    return owners
