"""Kernels that numba has cached for one processor must not meet arrays that are laid out for another."""

import os
import subprocess
import sys

import pytest
from ase.build import bulk

from albdft import ALBDFT, InputError
from albdft.parallel.communicator import Communicator

ON_A_PROCESSOR = """
import sys
from llvmlite import binding
found = binding.get_host_cpu_features()
found["avx512f"] = sys.argv[1] == "wide"
binding.get_host_cpu_features = lambda: found
from albdft.parallel.lanes import LANES_BYTES
print(LANES_BYTES)
"""


def width(processor, **variables):
    command = [sys.executable, "-c", ON_A_PROCESSOR, processor]
    return int(subprocess.run(command, env=os.environ | variables, capture_output=True, check=True).stdout)


def test_processors_that_share_a_cache_share_the_width():
    assert width("wide", NUMBA_CPU_NAME="generic") == width("narrow", NUMBA_CPU_NAME="generic") == width("narrow")


def test_ranks_of_different_widths_are_refused(monkeypatch):
    monkeypatch.setattr(Communicator, "all_gather", lambda _, width: [width, 2 * width])
    with pytest.raises(InputError, match="AVX-512"):
        ALBDFT().get_potential_energy(bulk("Si"))
