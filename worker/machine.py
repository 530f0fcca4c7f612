"""The cores, the memory and the disks that this process may use, in a container or out of one."""

import contextlib
import errno
import math
import os
from collections.abc import Iterator
from pathlib import Path


def cores(root: Path = Path("/")) -> int:
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    quotas = [text.split() for text in _limits(root, "", "cpu.max")]
    quotas += map(
        list,
        zip(*(_limits(root, "cpu", f"cpu.cfs_{n}_us") for n in ("quota", "period")), strict=False),
    )
    shares = (int(quota) / int(period) for quota, period in quotas if quota.isdigit())
    return min([count, *(max(math.floor(share + 0.5), 1) for share in shares)])


def memory(root: Path = Path("/"), sharers: int = 1) -> int:
    """An equal share of the machine's memory, or the container's own limit if that is less."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // sharers
    limits = [*_limits(root, "", "memory.max"), *_limits(root, "memory", "memory.limit_in_bytes")]
    return min([physical, *(int(limit) for limit in limits if limit.isdigit())])


def _limits(root: Path, controller: str, name: str) -> Iterator[str]:
    """The file `name` of this process's control group and of each above it.

    Version 2 has one hierarchy, whose controller is called "". Version 1 has one for each.
    """
    group = Path()
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/")) if controller in controllers.split(",") else group
    for folder in (group, *group.parents):
        with contextlib.suppress(OSError):
            yield (root / "sys/fs/cgroup" / controller / folder / name).read_text().strip()


def is_full(error: BaseException) -> bool:
    """Whether the error is that of a disk, or a quota, that has no more room."""
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
