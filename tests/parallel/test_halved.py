"""Arrays in half the memory."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from albdft.parallel.halved import add_multiple, halved, restored


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_every_entry_keeps_eight_bits_whatever_its_size(seed):
    random = np.random.default_rng(seed)
    array = (random.normal(size=(7, 5)) * 10.0 ** random.integers(-30, 30, (7, 5))).astype(np.float32)
    half = halved(array)
    assert half.nbytes == array.nbytes / 2
    assert np.abs(restored(half) / array - 1).max() <= 2**-8


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 2**-6), (np.float64, 1e-15)])
def test_a_multiple_is_added_in_place(dtype, error):
    source, target = np.random.default_rng(0).uniform(1, 2, (2, 7, 5)).astype(dtype)
    expected = target + 0.3 * source
    half = halved(target.copy())
    add_multiple(0.3, halved(source), half)
    add_multiple(0.3, halved(source), target)
    assert restored(half) == pytest.approx(expected, rel=error)
    assert target == pytest.approx(expected, rel=error)
