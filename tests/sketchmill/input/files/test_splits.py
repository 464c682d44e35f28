"""Every record is read exactly once, wherever the file is cut."""

import gzip
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketchmill.input.files import chunks
from sketchmill.input.files.source import RECORD_LIMIT
from sketchmill.input.files.splits import plan_tasks
from sketchmill.storage.listing import InputFile
from tests.logs import line
from tests.sketchmill.input.reading import number, read

texts = st.lists(st.sampled_from(["", "a", "bc", "é" * 20, "x" * 150]), max_size=30)


@given(
    texts, st.sampled_from(["\n", "\r\n"]), st.booleans(), st.integers(1, 400), st.integers(0, 200)
)
def test_a_line_is_counted_once_for_any_split_and_buffer_size(texts, end, ended, size, nuls):
    lines = [text and f"{index}{text}" for index, text in enumerate(texts)]
    content = "\0" * nuls + end.join(lines) + end * ended
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CHUNK_BYTES", 64)
        patch.setattr(chunks, "_BUFFERS", chunks._Buffers())
        rows, stats = read(content, ["line"], max(size, len(content) // 150), format="lines")
    assert rows == [(each,) for each in lines if each]
    assert stats.records == len(rows)


def test_every_split_size_of_a_small_log():
    lines = [line(path="/a"), "junk", line(path="/b")]
    for size in range(1, len("\n".join(lines)) + 3):
        rows, stats = read(lines, ["path"], size)
        assert (rows, stats.rejected) == ([("/a",), ("/b",)], 1)


@pytest.mark.parametrize("save", [gzip.compress, lambda data: data.decode().encode("utf-16")])
def test_a_file_that_cannot_be_split_is_read_once(save):
    content = save("".join(line(path=f"/{n}") + "\n" for n in range(50)).encode())
    assert read(content, ["path"], 100)[0] == [(f"/{n}",) for n in range(50)]


@pytest.mark.parametrize("size", [20, 70, 150, 10_000])
def test_fields_that_change_within_a_split_file(size):
    lines = [
        "#Fields: c-ip time-taken",
        *["a 250"] * 20,
        "#Fields: time-taken c-ip",
        *["750 b"] * 20,
    ]
    rows, _ = read(lines, ["client", number("latency")], size)
    assert rows == [("a", 0.25)] * 20 + [("b", 0.75)] * 20


def test_a_quoted_cell_full_of_rows_is_one_cell():
    inner = "".join(f"{n},fake\n" for n in range(100))
    rows, _ = read(f'id,note\n1,"{inner}"\n2,real\n', ["id", "note"], 60, name="t.csv")
    assert rows == [("1", inner), ("2", "real")]


def test_large_files_are_cut_and_small_ones_grouped():
    files = [
        InputFile(f"{n}.log", f"/{n}.log", size, 0)
        for n, size in enumerate([10**10, *[1000] * 2000])
    ]
    tasks = plan_tasks(files)
    splits = [split for task in tasks for split in task.splits]
    assert sum(split.end - split.start for split in splits) == sum(file.size for file in files)
    assert max(split.end - split.start for split in splits) <= 256 << 20
    assert len(tasks) < 50


def test_a_line_beyond_the_limit_is_rejected_in_bounded_memory(tmp_path):
    path = tmp_path / "long.log"
    with path.open("wb") as file:
        file.write(f"{line()}\n{line(path='/' + 'y' * 5_000_000)}\n".encode())
        file.writelines([b"x" * RECORD_LIMIT] * 12)
        file.write(f"\n{line(path='/b')}\n".encode())
    tracemalloc.start()
    rows, stats = read(path, ["path"], 2**40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [len(found) for (found,) in rows] == [2, 5_000_001, 2]
    assert [(each.line, "limit" in each.reason) for each in stats.rejections] == [(3, True)]
    assert peak < 8 * RECORD_LIMIT


def test_json_beyond_the_depth_limit_is_rejected():
    deep = '{"a":' + "[" * 100_000 + "]" * 100_000 + "}"
    rows, stats = read(['{"a":1}', deep], ["a"])
    assert (rows, "deeper" in stats.rejections[0].reason) == ([("1",)], True)
