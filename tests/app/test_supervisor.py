import os

import pytest

from app.stack import supervisor
from worker.settings import SetupError


def test_a_child_that_never_starts_is_given_up(tmp_path, monkeypatch, eventually):
    monkeypatch.setattr(supervisor, "_RESTART_SECONDS", 0)
    starts = tmp_path / "starts"
    child = supervisor.Child("worker", ["sh", "-c", 'echo >> "$0"; exit 1', starts], os.environ)
    with pytest.raises(SetupError, match="worker cannot start"):
        eventually(child.revive)
    assert starts.read_text() == "\n" * 5
