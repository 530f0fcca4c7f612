import os

import pytest

from worker import kernel_cache


@pytest.mark.parametrize("writable", [True, False])
def test_the_data_folder_is_the_last_resort(tmp_path, monkeypatch, writable):
    # Not even root can make a folder inside a file.
    (tmp_path / "file").touch()
    place = tmp_path / ("folder" if writable else "file") / "cache"
    monkeypatch.setattr(kernel_cache, "_usual_places", lambda: [place])
    monkeypatch.setattr(os, "environ", {})
    kernel_cache.ensure_kernel_cache(tmp_path)
    assert os.environ == ({} if writable else {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")})
