"""The pool, and the products and the arithmetic that run on it, against NumPy."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from albdft.parallel.elementwise import combination, elementwise, summed
from albdft.parallel.thin import thin
from albdft.parallel.threads import parallel_map, thread_count


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.tuples(st.integers(0, 70), st.integers(0, 400), st.integers(0, 150)), *[st.booleans()] * 4)
def test_a_thin_product_is_numpys(shape, is_single, is_turned, is_stack, adds):
    rows, depth, columns = shape
    dtype, rng = np.float32 if is_single else np.float64, np.random.default_rng(0)
    a = rng.integers(-9, 9, (rows, depth)).astype(dtype, order="F" if is_turned else "C")  # Integers add up exactly.
    b = rng.integers(-9, 9, (*[3] * is_stack, depth, columns)).astype(dtype)
    expected = a @ b
    if adds:
        memory = np.ones(expected.size + 80, dtype)
        thin(a, b, onto=memory[40:-40])
        assert np.array_equal(memory, np.pad(expected.ravel(), 40) + 1)
    else:
        assert np.array_equal(thin(a, b), expected)


@pytest.mark.parametrize("shape", [(2, 3, 4, 5), (2, 71, 60, 50)])
def test_arithmetic_in_slabs_is_that_on_the_whole(shape, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    rng = np.random.default_rng(0)
    both, one, line = rng.random(shape), rng.random(shape[1:]), rng.random(shape[-1])
    assert np.array_equal(
        elementwise(lambda a, b, c: (a * b + c).sum(axis=0), both, one, line), (both * one + line).sum(0)
    )
    assert summed(lambda a, b: (a * b).sum(), both, one) == pytest.approx((both * one).sum(), rel=1e-12)
    assert np.array_equal(combination([2.0, -1.0], [both, both], np.float32), both.astype(np.float32))


def test_the_pool_keeps_the_order_and_takes_one_thread_inside(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert parallel_map(lambda n: (n, thread_count()), range(50)) == [(n, 1) for n in range(50)]
    assert thread_count() == 3


@pytest.mark.parametrize("fails_in_caller", [True, False])
def test_an_exception_on_any_thread_reaches_the_caller(fails_in_caller, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    caller, both_at_work = threading.current_thread(), threading.Barrier(2, timeout=20)

    def work(_):
        both_at_work.wait()
        return 1 / ((threading.current_thread() is caller) != fails_in_caller)

    with pytest.raises(ZeroDivisionError):
        parallel_map(work, range(2))
    assert thread_count() == 2
