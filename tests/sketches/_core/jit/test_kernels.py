"""Kernels take the arguments that Python gives them, and their cache never serves stale code."""

import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sketches._core.jit.compiled import frozen, inlined, kernel
from sketches._core.jit.definitions import digest_of
from sketches._core.jit.intrinsics import byte_at, copy_bytes, set_bits, within

TABLE = np.array([1, 2, 3])


@inlined
def _look_up(index):
    return TABLE[index]


def _add_to_entry(index):
    return _look_up(index) + ord("a")


def _total(values, scale):
    total = 0.0
    for row in range(len(values)):
        total += values[row] * scale
    return total


def _describe(pair, flag, word):
    table, (row, column) = pair
    table[row, column] = 7
    return table.shape[1], not flag, word + np.uint64(1)


def _count_digits(data, position):
    return set_bits(within(data, position, ord("0"), ord("9"))) + byte_at(data, position)


def _await_answer(flags, spins):
    flags[0] = 1
    for spin in range(spins):
        flags[2 + spin % 2] = 1  # The compiler cannot tell that this leaves the answer alone.
        if flags[flags[4]]:
            return True
    return False


@pytest.fixture(autouse=True, params=["loader", "numba"])
def _both_ways(request, monkeypatch):
    monkeypatch.setenv("SKETCHMILL_KERNELS", request.param)


def test_each_type_of_argument_gets_its_own_version():
    values, total = np.arange(10), kernel(_total)
    forms = [values, frozen(values), values[::3], values.astype(np.uint8), values / 4]
    for _ in range(2):
        assert [total(each, 2) for each in forms] == [2 * each.sum() for each in forms]
        assert [total(values, each) for each in (0.5, np.int64(-1), 3)] == [22.5, -45, 135]


def test_tuples_flags_and_keywords():
    table = np.zeros((2, 3), np.int32)
    found = kernel(_describe)((table, (1, 2)), word=np.uint64(2**63), flag=True)
    assert found == (3, False, 2**63 + 1)
    assert table.tolist() == [[0, 0, 0], [0, 0, 7]]


@pytest.mark.parametrize(
    ("values", "scale", "error"),
    [
        ([1, 2], 1, TypeError),
        (np.arange(3).astype(">i8"), 1, TypeError),
        (np.arange(3), 2**63, OverflowError),
        (np.arange(3), 2**64, OverflowError),
    ],
)
def test_what_a_kernel_cannot_take_is_refused(values, scale, error):
    total = kernel(_total)
    assert total(np.arange(3), 1) == 3
    with pytest.raises(error):
        total(values, scale)


def test_bounds_are_checked_in_tests():
    data = np.frombuffer(b"/09:" * 10, np.uint8)
    count_digits = kernel(_count_digits)
    assert count_digits(data, 8) == 16 + ord("/")
    with pytest.raises(IndexError, match="out of bounds"):
        count_digits(data, 9)


def test_threads_may_make_the_first_call_together():
    function = kernel(_total)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(function, [np.arange(4)] * 8, range(8))) == list(range(0, 48, 6))


def test_python_runs_beside_a_kernel():
    flags = np.array([0, 0, 0, 0, 1])

    def answer():
        while not flags[0]:
            pass
        flags[1] = 1

    await_answer = kernel(_await_answer)
    assert not await_answer(flags.copy(), 1)
    threading.Thread(target=answer, daemon=True).start()
    assert await_answer(flags, 10**10)


def with_table(table):
    helper = types.FunctionType(_look_up.function.__code__, {"TABLE": table})
    return types.FunctionType(_add_to_entry.__code__, globals() | {"_look_up": inlined(helper)})


def test_a_constant_of_a_helper_is_part_of_the_key():
    assert digest_of(with_table(TABLE.copy())) == digest_of(_add_to_entry)
    assert [kernel(with_table(table))(1) for table in (TABLE, 10 * TABLE)] == [99, 117]


@kernel
def copy(source, start, length, target, position):
    copy_bytes(source, start, length, target, position)


@pytest.mark.parametrize("room", [0, 31, 32])
def test_a_copy_of_any_length_overwrites_at_most_a_vector_more(room):
    for length in range(140):
        source = np.arange(1, 4 + length + room, dtype=np.uint8)
        target = np.zeros(5 + length + 2 * room, np.uint8)
        copy(source, 3, length, target, 5)
        assert target[: 5 + length].tobytes() == bytes(5) + source[3 : 3 + length].tobytes()
        assert not target[5 + length + 32 :].any()


@pytest.mark.parametrize("sizes", [(99, 200), (200, 99)])
def test_the_bounds_of_a_long_copy_are_checked(sizes):
    with pytest.raises(IndexError):
        copy(np.zeros(sizes[0], np.uint8), 0, 100, np.zeros(sizes[1], np.uint8), 0)
