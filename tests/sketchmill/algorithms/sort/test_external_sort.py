"""These tests join the steps of the sort themselves, to choose the ranges and the tasks."""

import os
import tracemalloc
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketchmill.algorithms.sort.entries import Order, records_of
from sketchmill.algorithms.sort.key_sample import KeySampler
from sketchmill.algorithms.sort.keys import KeyPart, SortKey
from sketchmill.algorithms.sort.merging import Merger
from sketchmill.algorithms.sort.runs import RunBlock, sorted_blocks
from sketchmill.errors import JobError, UsageError
from sketchmill.input.batch import TIME, ColumnSpec, ColumnType
from sketchmill.input.files.splits import plan_tasks
from sketchmill.input.options import ReadOptions
from sketchmill.input.reader import Reader
from sketchmill.input.request import RecordUnit, ScanRequest
from sketchmill.storage.listing import list_files

ORDERS = [Order(reverse, unique) for reverse in (False, True) for unique in (False, True)]
every_order = pytest.mark.parametrize("order", ORDERS, ids=str)


class Sorted(NamedTuple):
    parts: list[bytes]
    passes: int

    @property
    def lines(self):
        return b"".join(self.parts).split(b"\n")[:-1]


def read(path, key, split_size=None, **options):
    request = ScanRequest(
        ReadOptions(**options),
        key.specs,
        unit=RecordUnit.LINE,
        is_verbatim=True,
        skips_nothing=True,
    )
    for task in plan_tasks(list_files([str(path)], ExitStack()), split_size):
        yield task.number, Reader(request, task.number).read(task)


def sort(path, spec=None, order=ORDERS[0], memory=16 << 10, ranges=3, tasks=3, **options):
    key = SortKey((KeyPart(spec),) if spec else ())
    split_size = path.stat().st_size // tasks + 1
    fold = KeySampler(key, 2048)
    sample = fold.fold([], 0)
    for number, batches in read(path, key, split_size, **options):
        sample = fold.merge(sample, fold.fold(batches, number))
    boundaries = sample.boundaries(ranges, order)
    blocks = [
        block
        for number, batches in read(path, key, split_size, **options)
        for block in sorted_blocks(key.keyed(batches), number, boundaries, order, memory)
    ]
    parts, passes = [], 0
    for number in sorted({block.key for block in blocks}):
        with Merger(order, memory) as merger:
            for block in reversed(blocks):  # Spark promises no order.
                if block.key == number:
                    merger.add(RunBlock.from_bytes(block.data))
            stripped = (records_of(each, np.empty_like(each))[0] for each in merger.entries())
            parts.append(b"".join(map(bytes, stripped)))
            passes = max(passes, merger.passes)
    return Sorted(parts, passes)


def expected(lines, key, order):
    """A key of None goes last."""
    keyed = [line for line in lines if key(line) is not None]
    if order.unique:
        keyed = list({key(line): line for line in reversed(keyed)}.values())
    keyless = [line for line in lines if key(line) is None]
    return sorted(keyed, key=key, reverse=order.reverse) + keyless


def joined(lines):
    return b"".join(line + b"\n" for line in lines)


@every_order
def test_many_runs_take_several_passes_and_give_pythons_order(write, order):
    random = np.random.default_rng(1)
    starts = [b"", b"a" * 6, b"a" * 7, b"a" * 14, b"common prefix " * 5]
    alphabet = np.frombuffer(b"\0\t\r a\x80\xff", np.uint8)
    lines = [b"first"] * 60 + [
        starts[random.integers(5)] + random.choice(alphabet, random.integers(9)).tobytes()
        for _ in range(30_000)
    ]
    lines[5000], lines[9000] = b"b" * 40_000, b"b" * 3000  # Larger than the memory; than a block.
    found = sort(write(joined(lines)), order=order)
    assert found.lines == expected(lines, bytes, order)
    assert found.passes >= 2
    assert sort(write(joined(lines)), order=order, memory=8 << 20) == (found.parts, 1)


@settings(max_examples=80)
@given(st.lists(st.sampled_from([b"\n", b"\r\n", b" ", b"a", b"\xef\xbb\xbf", b"\xe9"])))
def test_blank_lines_returns_marks_and_a_missing_last_line_feed(tmp_path_factory, pieces):
    data, path = b"".join(pieces), tmp_path_factory.mktemp("sort") / "input"
    path.write_bytes(data)
    assert sort(path).lines == sorted(data.removesuffix(b"\n").split(b"\n") if data else [])


@every_order
def test_a_key_is_stable_and_what_has_none_comes_last(write, order):
    random = np.random.default_rng(2)
    lines = [b'{"k": "%d", "n": %d}\r' % (random.zipf(1.3) % 500, n) for n in range(6000)]
    for index in random.integers(100, 6000, 300):
        lines[index] = [b"junk %d \xff" % index, b"", b" \r", b'{"n": %d}' % index][index % 4]
    found = sort(write(joined(lines)), ColumnSpec("k", ColumnType.TEXT), order)
    key = lambda line: line.split(b'"')[3] if line.startswith(b'{"k"') else None  # noqa: E731
    assert found.lines == expected(lines, key, order)


@every_order
def test_numbers_compare_by_value_even_beyond_a_floats_digits(write, order):
    whole = [
        sign * (base + n) for base in (2**53, 2**63) for n in (2, -1, 0, 1) for sign in (1, -1)
    ]
    values = [10, 9, -0.0, 0, 1e-300, -1e300, 2.5, -2.5, 1e22, 2**64 - 1, 2**64 - 2, *whole, 9]
    keys = {str(value).encode(): value for value in values}
    lines = [b"nan", *(str(value).encode() for value in values), b"many"]
    found = sort(write(joined(lines)), ColumnSpec("line", ColumnType.NUMBER), order, format="lines")
    assert found.lines == expected(lines, keys.get, order)


def test_times_compare_as_instants(write):
    times = ["2026-03-01T01:30:00+02:00", "1969-12-31T23:00:00Z", "never", "2026-03-01T00:00:00Z"]
    lines = [b'{"time": "%s"}' % time.encode() for time in times]
    assert sort(write(joined(lines)), TIME).lines == [lines[n] for n in (1, 0, 3, 2)]


@pytest.mark.parametrize("line", [b'{"k": "same", "n": %06d}', b'{"other": %06d}'])
def test_one_heavy_key_is_shared_out_evenly(write, line):
    lines = [b'{"k": "a"}', *(line % n for n in range(20_000))]
    found = sort(write(joined(lines)), ColumnSpec("k", ColumnType.TEXT), ranges=8, memory=1 << 20)
    assert found.lines == lines
    assert max(map(len, found.parts)) < 1.3 * len(joined(lines)) / 8


def test_a_row_of_csv_keeps_its_line_breaks_and_returns(write):
    rows = [b'b,"two\r\nlines"\r', b"c,3\r", b'a,"say ""hi"""\r']
    path = write(joined([b"name,note\r", *rows]), "table.csv")
    found = sort(path, ColumnSpec("name", ColumnType.TEXT), tasks=1)
    assert b"".join(found.parts) == joined(sorted(rows))


@pytest.mark.parametrize(
    ("filler", "complaint"), [(b"x", "longer than the limit"), (b"\0", "NUL bytes")]
)
def test_a_record_that_cannot_be_kept_whole_is_refused(write, filler, complaint):
    with pytest.raises(UsageError, match=complaint):
        sort(write(b"line\n" * 500 + filler * (17 << 20) + b"\nlast\n"), tasks=1)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_named(write, monkeypatch):
    path = write(["b", "a"])
    monkeypatch.setattr("tempfile.TemporaryFile", lambda dir: open("/dev/full", "r+b"))  # noqa: SIM115
    with pytest.raises(JobError, match=r"temporary file in .*TMPDIR"):
        sort(path)


def test_the_memory_of_both_sides_stays_within_the_budget(write):
    memory, key, order = 4 << 20, SortKey(), Order()
    lines = np.random.default_rng(3).integers(97, 123, (400_000, 100), np.uint8)
    lines[:, -1] = ord("\n")
    path = write(lines.tobytes())
    sort(write(b"compile\nfirst\n", "small"))
    boundaries = KeySampler(key, 1).fold([], 0).boundaries(1, order)
    tracemalloc.start()
    try:
        with Merger(order, memory) as merger:
            for number, batches in read(path, key):
                for block in sorted_blocks(key.keyed(batches), number, boundaries, order, memory):
                    merger.add(RunBlock.from_bytes(block.data))
            assert sum(map(len, merger.entries())) == 108 * len(lines)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < memory + (10 << 20)  # The reader's buffers; the input is 40 MB.
