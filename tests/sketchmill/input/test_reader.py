"""The options and the special columns of the reader, in combination."""

import gzip
import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sketchmill as sm
from sketchmill.input.batch import (
    FILE,
    LINE,
    POSITION,
    RAW,
    RECORD,
    TIME,
    Batch,
    ColumnSpec,
    ColumnType,
)
from sketchmill.input.reader import Reader
from sketchmill.input.request import RecordUnit
from sketchmill.input.scan_stats import warnings_of
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.job import Job
from sketchmill.options import ScanOptions
from tests.sketchmill.input.reading import Collect, number

STATUS = ColumnSpec.typed("status", pa.int64())
PLACE = [FILE, LINE, POSITION]


def request_line(path, status):
    return f'10.0.0.1 - - [01/Mar/2026:10:00:00 +0000] "GET {path} HTTP/1.1" {status} 5 "-" "a"'


def scan(source, specs, request=None, optional=(), **options):
    with Job({"engine": "inline", **options}, ScanOptions) as job:
        found = job.scan(job.open(source).with_request(**request or {}))
        fold = Collect([*specs, *optional])
        fold.optional_specs = frozenset(optional)
        return found.fold(fold), found.stats


def batches_of(source, specs, request, **options):
    """Yield the batches of all tasks, each of which is valid until the next."""
    with Job({"engine": "inline", **options}, ScanOptions) as job:
        dataset = job.open(source).with_request(**request)
        for task in dataset.tasks:
            yield from Reader(dataset.request_for(specs), task.number).read(task)


@pytest.fixture
def logs(tmp_path):
    """Two logs with blank, malformed and Latin-1 lines, and what their errors should give."""
    expected = []
    for name, line_end, compress in [("a.log", b"\r\n", bytes), ("b.log.gz", b"\n", gzip.compress)]:
        data = b""
        for index in range(300):
            status = 503 if index % 7 == 0 else 200
            line = request_line(f"/caf\xe9/{index}", status).encode("latin-1")
            line = {40: b"", 41: b"not a request"}.get(index, line)
            if status == 503:
                place = str(tmp_path / name), index + 1, len(data)
                expected.append((*place, line, f"/café/{index}", 503))
            data += line + line_end
        (tmp_path / name).write_bytes(compress(data))
    return expected


@pytest.mark.parametrize("is_verbatim", [False, True])
def test_raw_records_have_their_places_beside_fields_and_under_filters(tmp_path, logs, is_verbatim):
    specs, rows = [*PLACE, RAW, ColumnSpec("path", ColumnType.TEXT), STATUS], []
    for batch in batches_of(tmp_path, specs, {"is_verbatim": is_verbatim}, where="status>=500"):
        rows += Collect(specs).fold([batch], 0) if batch.size else []
    assert rows == logs


def test_a_later_split_knows_positions_but_not_lines(tmp_path, logs):
    rows, _ = scan(tmp_path / "a.log", [*PLACE, RAW], where="status>=500", split_size=5000)
    expected = [row[:4] for row in logs if row[0].endswith("a.log")]
    assert [row[2:] for row in rows] == [row[2:] for row in expected]
    known = [row[1] for row in rows if row[1] is not None]
    assert 0 < len(known) < len(rows)
    assert known == [row[1] for row in expected[: len(known)]]


def test_raw_records_survive_their_block_and_can_be_taken_and_joined(tmp_path, logs):
    specs = [*PLACE, RAW, STATUS]
    joined = Batch.concat(list(batches_of(tmp_path, specs, {}, where="status>=500")))
    rows = Collect(specs).fold([joined.take(np.array([len(logs) - 1, 0]))], 0)
    assert rows == [(*row[:4], 503) for row in (logs[-1], logs[0])]


def test_files_are_counted_beside_raw_records(tmp_path, logs):
    (tmp_path / "c.log").write_text(request_line("/", 200) + "\n")
    rows, stats = scan(tmp_path, [RAW], {"counts_files": True}, where="status>=500")
    assert len(rows) == len(logs)
    names = [str(tmp_path / name) for name in ("a.log", "b.log.gz", "c.log")]
    assert [stats.parsed_in[name] for name in names] == [298, 298, 1]
    assert [stats.rejected_in[name] for name in names] == [1, 1, 0]


def test_a_raw_record_has_all_its_lines(write):
    records = [
        "2026-03-01 10:00:00,000 INFO started",
        "2026-03-01 10:00:01,000 ERROR failed\njava.io.IOException: gone\n\tat a.B.c(B.java:1)",
        "2026-03-01 10:00:02,000 ERROR again",
    ]
    rows, _ = scan(write(records), [LINE, RAW], where="level=ERROR")
    assert rows == [(2, records[1].encode()), (5, records[2].encode())]


def test_a_raw_record_has_its_envelopes_and_all_its_pieces(write):
    whole, line = request_line("/a", 200), request_line("/b", 503)
    prefix = "2026-03-01T10:00:00.000000000Z stdout"
    pieces = [f"{prefix} P {line[:30]}", f"{prefix} F {line[30:]}"]
    path = write([f"{prefix} F {whole}"] * 5 + pieces)
    rows, _ = scan(path, [LINE, RAW, "path"], where="status=503")
    assert rows == [(6, "\n".join(pieces).encode(), "/b")]


def test_a_request_in_another_format_keeps_its_place(write):
    fields = {"time": "2026-03-01T10:00:00Z", "remote_addr": "10.0.0.1", "method": "GET"}
    other = json.dumps(fields | {"path": "/j", "status": 503})
    first = request_line("/a", 200)
    rows, _ = scan(write([first] * 50 + [other]), [LINE, POSITION, RAW], where="status=503")
    assert rows == [(51, 50 * (len(first) + 1), other.encode())]


def test_the_rows_of_a_table_have_places_too(tmp_path):
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"status": [200, 503, 200, 200, 500]}), path, row_group_size=2)
    rows, _ = scan(path, [*PLACE, RAW, STATUS], where="status>=500")
    assert [(*row[:3], json.loads(row[3]), row[4]) for row in rows] == [
        (str(path), 2, 1, {"status": 503}, 503),
        (str(path), 5, 4, {"status": 500}, 500),
    ]


def test_the_unit_says_what_a_record_is(write):
    path = write(["name,age", "ann,1", "bob,2"], "a.csv")
    assert scan(path, [LINE, RECORD])[0] == [(2, "ann,1"), (3, "bob,2")]
    plain = scan(path, [LINE, RECORD], {"unit": RecordUnit.LINE})[0]
    assert plain == [(1, "name,age"), (2, "ann,1"), (3, "bob,2")]
    assert scan(path, ["name"], {"unit": RecordUnit.LINE})[0] == [("ann",), ("bob",)]
    whole = scan(path, [FILE, RECORD], {"unit": RecordUnit.FILE}, split_size=8)[0]
    assert whole == [(str(path), path.read_text())]


def test_the_excerpts_of_verbatim_batches_add_up_to_the_file(tmp_path, logs):
    path, written, selected = tmp_path / "a.log", b"", 0
    request = {"is_verbatim": True}
    for batch in batches_of(path, [STATUS], request, where="status>=500", split_size=5000):
        if (block := batch.excerpt.block) is not None:
            rows = range(len(block.error_codes))
            written += b"".join(block.origin.written.bytes_at(row) + b"\n" for row in rows)
            selected += len(batch.excerpt.selected)
    assert (written, selected) == (path.read_bytes(), len(logs) // 2)


def test_a_job_that_copies_records_sees_a_container_that_is_not_closed(write, tmp_path):
    path = write(b'[{"id":1},\n{"id":2}', "a.json")
    result = sm.sort(path, key="id", output=tmp_path / "out", engine="inline")
    assert result.input["damaged"] == [str(path)]


def test_a_row_that_cannot_be_written_as_json_is_damage_to_a_sort(tmp_path):
    tags = pa.ListArray.from_arrays([0, 1], pa.array([b"\xff"]).view(pa.string()))
    pq.write_table(pa.table({"id": [1], "tags": tags}), path := tmp_path / "a.parquet")
    result = sm.sort(path, key="id", output=tmp_path / "out", engine="inline")
    assert result.input["damaged"] == [str(path)]


class TestOptionalColumns:
    SLOW = ColumnSpec("latency>1", ColumnType.TEST)
    OPTIONAL = (TIME, number("latency"), ColumnSpec("route", ColumnType.TEXT), SLOW)

    def compare(self, source, required, **options):
        """Return the optional columns, which must have changed nothing else."""
        rows, stats = scan(source, required, **options)
        more, other = scan(source, required, optional=self.OPTIONAL, **options)
        assert [row[: len(required)] for row in more] == rows
        assert replace(other, optional_notices={}) == stats
        assert list(warnings_of(other)) == list(warnings_of(stats))
        return [row[len(required) :] for row in more]

    def test_values_that_cannot_be_read_are_missing(self, write):
        records = [
            {"id": "a", "time": "1970-01-01T00:00:01Z", "latency": 2, "path": "/users/17"},
            {"id": "b", "time": "never", "latency": "slow"},
            {"id": "c"},
        ]
        first, second = self.compare(write(map(json.dumps, records)), ["id"], where="id!=c")
        assert first == (1_000_000, 2, "/users/{id}", True)
        assert second == (NO_TIME, None, None, False)

    def test_a_file_without_them_is_not_skipped(self, write, tmp_path):
        write(["id,size", "a,1"], "a.csv")
        pq.write_table(pa.table({"id": ["b"]}), tmp_path / "b.parquet")
        assert self.compare(tmp_path, ["id"]) == [(NO_TIME, None, None, False)] * 2

    def test_a_table_in_memory_supplies_them(self):
        table = pa.table({"id": ["a"], "latency": [3.0]})
        assert self.compare(table, ["id"]) == [(NO_TIME, 3, None, True)]
