"""A run that meets a disaster: `python doomed_run.py COMMAND FOLDER DISASTER COUNT`. It resumes if it can."""

import os
import resource
import signal
import sys
from itertools import count
from pathlib import Path

from model_calculators import RememberingEMT, copper

from albdft import workflows
from albdft.runs import checkpoint
from albdft.runs.folder import RunFolder
from albdft.workflows import Stage

STAGES = [
    Stage(steps=5, thermostat="langevin", temperature_K=2000, thermostat_time_fs=10),
    Stage(steps=7, temperature_K=2000, final_temperature_K=500, thermostat_time_fs=10),
    Stage(steps=3),
]
ARGUMENTS = {"scf": {}, "relax": {"fmax": 1e-4}, "phonons": {}, "pulay": {}, "md": {"stages": STAGES}}


def run(command, folder, calculator, **options):
    if (folder / "checkpoint.h5").exists():
        return workflows.resume(folder, calculator, **options)
    return getattr(workflows, command)(copper(calculator), folder, **ARGUMENTS[command], **options)


def die_in(owner, name, fatal_call, last_act=lambda *arguments: None):
    """Make the `fatal_call`-th call of a function do `last_act` and receive SIGKILL."""
    original, calls = getattr(owner, name), count(1)

    def replacement(*arguments):
        if next(calls) == fatal_call:
            last_act(original, *arguments)
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, replacement)


def write_half(write, *arguments):
    write(*arguments[:-1], arguments[-1][: len(arguments[-1]) // 2])


def main(command, folder, disaster, number):
    calculator, interval = RememberingEMT(), 0
    if disaster == "calculation":
        die_in(calculator, "on_call", number)
        interval = 1e6  # Everything since the start of this process is lost.
    elif disaster == "checkpoint":
        die_in(checkpoint, "write_group", 4 * number)  # before the last of its four groups
    elif disaster == "rename":
        die_in(os, "replace", number)
    elif disaster == "record":
        die_in(RunFolder, "append", number, write_half)
    elif disaster == "full":
        calculator.on_call = lambda calls: calls == number and resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
    run(command, folder, calculator, checkpoint_interval_s=interval)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
