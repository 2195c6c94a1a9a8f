"""The memory and the processor time that this process may use, which a container or Slurm may set below the node's."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_SLURM_MEGABYTE = 2**20


def installed_bytes(ranks_on_node: int) -> float:
    """Return each rank's share of the memory: the least of the machine's, the control group's and the Slurm job's.

    The ranks on a node are taken to share one control group, as they do in a container and in a step of a Slurm job.
    """
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(machine, _group_bytes(_PROCESS), _slurm_bytes()) / ranks_on_node


def allowed_cores(ranks_on_node: int) -> float:
    """Return the cores' worth of time that the control group and Slurm allow each rank; infinity without a limit."""
    on_node = min(_group_cores(_PROCESS), _number(os.environ.get("SLURM_CPUS_ON_NODE")))
    is_task = "SLURM_STEP_ID" in os.environ  # Without srun, a job script has the cores of all the node's tasks.
    per_task = _number(os.environ.get("SLURM_CPUS_PER_TASK")) if is_task else math.inf
    return min(on_node / ranks_on_node, per_task)


def _slurm_bytes() -> float:
    """Return the job's memory on this node. Slurm does not enforce it through a control group on every cluster."""
    per_node = _number(os.environ.get("SLURM_MEM_PER_NODE"))
    per_core = _number(os.environ.get("SLURM_MEM_PER_CPU"))
    cores = _number(os.environ.get("SLURM_CPUS_ON_NODE"))
    return _SLURM_MEGABYTE * min(per_node, per_core * cores)


@cache
def _group_bytes(process: Path) -> float:
    """Return the tightest limit on memory. Above `memory.high` a process is not killed, but it crawls."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = [_number(_read(group / name)) for group in _groups(process, "memory") for name in names]
    return min(limits, default=math.inf)


@cache
def _group_cores(process: Path) -> float:
    """Return the tightest quota of processor time, in cores. A set of cores shows in the affinity instead."""
    cores = math.inf
    for group in _groups(process, "cpu"):
        version_2 = _read(group / "cpu.max").split()
        version_1 = [_read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")]
        quota, period = map(_number, version_2 if len(version_2) == 2 else version_1)
        if math.isfinite(period):
            cores = min(cores, quota / period)
    return cores


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of the process's control group and of those above it, whose limits hold too."""
    for line in _read(process / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        is_version_2 = controllers == ""
        if not is_version_2 and controller not in controllers.split(","):
            continue
        group = PurePosixPath(name)
        for root, mount_point in _mounts(process, None if is_version_2 else controller):
            # A container mounts only its own part of the tree, and may know its group by the host's name for it.
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            for level in (inside, *inside.parents):
                yield mount_point / level


def _mounts(process: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """Yield the root and the mount point of a controller's tree of version 1, or for None those of version 2."""
    for line in _read(process / "mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        kind = file_system.split(" ")[0]
        options = file_system.split(" ")[-1].split(",")
        is_wanted = kind == "cgroup2" if controller is None else kind == "cgroup" and controller in options
        if is_wanted:
            root, mount_point = map(_unescaped, mount.split(" ")[3:5])
            yield root, Path(mount_point)


def _unescaped(field: str) -> str:
    """Return a field of mountinfo with its octal escapes, such as that of a space, turned into characters."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)


def _read(path: Path) -> str:
    """Return the text of a file, or "" if this system does not have it."""
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


def _number(text: str | None) -> float:
    """Return a positive whole number, or infinity for what stands for no limit: nothing, "max", -1 or 0."""
    if text and text.isdecimal() and int(text) > 0:
        return int(text)
    return math.inf
