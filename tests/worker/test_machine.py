import multiprocessing
import os

import pytest

from worker import machine
from worker.settings import Settings
from worker.slots import Slots

V2 = {
    "proc/self/cgroup": "0::/a/b",
    "a/memory.max": "1000000",
    "a/b/memory.max": "max",
    "a/b/cpu.max": "100000 100000",
}
V1 = {
    "proc/self/cgroup": "4:memory:/docker/x\n2:cpu,cpuacct:/docker/x",
    "memory/memory.limit_in_bytes": "1000000",
    "cpu/cpu.cfs_quota_us": "50000",
    "cpu/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [V1, V2])
def test_a_container_s_limits_count(files, tmp_path):
    assert machine.memory(tmp_path) > 10**8
    for name, text in files.items():
        path = tmp_path / (name if name.startswith("proc") else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert (machine.cores(tmp_path), machine.memory(tmp_path)) == (1, 10**6)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_jobs_share_cores_and_memory_and_the_dead_hold_neither():
    slots, context = Slots(cores=8, memory=100), multiprocessing.get_context("fork")
    taken = context.Event()
    other = context.Process(target=lambda: (slots.take(70), taken.set(), os.read(os.pipe()[0], 1)))
    other.start()
    try:
        taken.wait(60)
        assert (slots.take(31), slots.take(30), slots.threads()) == (False, True, 4)
    finally:
        other.kill()
        other.join()
    assert (slots.take(100), slots.threads()) == (True, 8)
    slots.close()


def test_workers_on_one_host_budget_no_more_than_it_has(tmp_path):
    assert machine.memory(tmp_path, sharers=3) == machine.memory(tmp_path) // 3
    shared = Settings(workers_per_host=2, concurrency=1).job_memory
    assert 2 * shared < machine.memory(tmp_path)
