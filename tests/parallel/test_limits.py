"""The limits of a container or a Slurm job, read from a mock tree of control groups."""

import os

import pytest

from albdft.parallel import limits, threads
from albdft.parallel.communicator import Communicator

MEGABYTE = 2**20
MACHINE = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


@pytest.fixture(autouse=True)
def node_of_64_cores(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "OMP_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(threads, "usable_cores", lambda: set(range(64)))


def write_tree(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{text}\n")


def test_without_control_groups_the_whole_node_is_used():
    assert limits.installed_bytes(1) == MACHINE
    assert threads.thread_count() == 64


def test_the_tightest_group_of_version_2_holds_and_the_ranks_share_it(tmp_path, monkeypatch):
    files = {
        "cgroup": "0::/job/step/task",
        "mountinfo": f"2 1 8:1 / / rw - ext4 sda rw\n3 2 0:26 / {tmp_path}/a\\040b rw shared:4 - cgroup2 none rw",
        "a b/job/memory.max": 600 * MEGABYTE,
        "a b/job/cpu.max": "max 100000",
        "a b/job/step/memory.max": 900 * MEGABYTE,
        "a b/job/step/cpu.max": "425000 50000",
        "a b/job/step/task/memory.max": "max",
        "a b/other_job/memory.max": MEGABYTE,
    }
    write_tree(tmp_path, files)
    ranks = Communicator()
    assert limits.installed_bytes(ranks.ranks_on_node) == 600 * MEGABYTE
    assert threads.thread_count() == 8
    ranks.ranks_on_node = 4
    monkeypatch.setattr(threads, "_ranks_on_node", 4)
    assert limits.installed_bytes(ranks.ranks_on_node) == 150 * MEGABYTE
    assert threads.thread_count() == 2
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert threads.thread_count() == 5


@pytest.mark.parametrize(
    ("quota", "memory", "expected_threads", "expected_bytes"),
    [(300000, 500 * MEGABYTE, 3, 500 * MEGABYTE), (50000, MEGABYTE, 1, MEGABYTE), (-1, 2**63 - 4096, 64, MACHINE)],
)
def test_a_container_of_version_1_mounts_only_its_own_group(tmp_path, quota, memory, expected_threads, expected_bytes):
    mounts = [
        f"31 25 0:27 /docker/ab {tmp_path}/memory ro - cgroup cgroup rw,memory",
        f"32 25 0:28 /docker/ab {tmp_path}/cpu ro - cgroup cgroup rw,cpu,cpuacct",
    ]
    files = {
        "cgroup": "5:cpuset:/docker/ab\n4:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab\n0::/",
        "mountinfo": "\n".join(mounts),
        "memory/memory.limit_in_bytes": memory,
        "cpu/cpu.cfs_quota_us": quota,
        "cpu/cpu.cfs_period_us": 100000,
    }
    write_tree(tmp_path, files)
    assert limits.installed_bytes(1) == expected_bytes
    assert threads.thread_count() == expected_threads


@pytest.mark.parametrize(
    ("variables", "expected_threads", "expected_bytes"),
    [
        ({"MEM_PER_NODE": 700, "CPUS_ON_NODE": 8, "CPUS_PER_TASK": 2}, 8, 700 * MEGABYTE),
        ({"MEM_PER_CPU": 50, "CPUS_ON_NODE": 8, "CPUS_PER_TASK": 2, "STEP_ID": 0}, 2, 400 * MEGABYTE),
        ({"MEM_PER_NODE": 0}, 64, MACHINE),
    ],
)
def test_a_slurm_job_keeps_to_what_it_asked_for(monkeypatch, variables, expected_threads, expected_bytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert limits.installed_bytes(1) == expected_bytes
    assert threads.thread_count() == expected_threads
