"""Everything that an operator can set, read from `RECON_*` environment variables."""

from pathlib import Path

from pydantic import Field, PositiveFloat, PositiveInt, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

GIB = 2**30


class Settings(BaseSettings):
    """The settings of one process. `docs/deployment.md` describes each."""

    model_config = SettingsConfigDict(env_prefix="RECON_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=1, le=65535)
    data_dir: Path = Path("recon-data")
    redis_url: str | None = Field(None, pattern=r"^(rediss?|unix)://")
    storage_url: str | None = None
    concurrency: PositiveInt = 2
    lease_seconds: PositiveFloat = 30
    max_attempts: PositiveInt = 3
    max_upload_bytes: PositiveInt = 2 * GIB
    max_decoded_bytes: PositiveInt = 4 * GIB
    max_parts: PositiveInt = 256
    max_json_depth: int = Field(32, ge=8, le=128)

    @field_validator("storage_url")
    @classmethod
    def _must_be_a_folder(cls, url: str | None) -> str | None:
        if url is not None and "://" in url.removeprefix("file://"):
            raise ValueError("it must be a folder, as a path or a file:// URL")
        return url

    def require_redis_url(self) -> str:
        """The address of Redis, in a process that cannot start a server of its own."""
        if self.redis_url is None:
            raise SetupError("Set RECON_REDIS_URL, or run `recon serve`, which brings a server.")
        return self.redis_url

    def as_environment(self) -> dict[str, str]:
        """The variables that give a child process these settings."""
        values = self.model_dump(exclude_none=True)
        return {f"RECON_{name.upper()}": str(value) for name, value in values.items()}


class SetupError(Exception):
    """A process cannot start. The message tells the operator what to change."""
