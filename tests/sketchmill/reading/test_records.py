import gzip
import json
import os
import pty
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet
import pytest

import sketchmill as sm
from jobs.__main__ import main
from sketchmill.reading.records import copy_records
from tests.logs import ROOT, SAMPLE_LOG

LINES = SAMPLE_LOG.read_bytes().splitlines(keepends=True)
COMMAND = [sys.executable, "-m", "jobs", "records"]


def is_error(line):
    return int(line.split(b'"')[2].split()[0]) >= 500


ERRORS = list(filter(is_error, LINES))


@pytest.fixture
def records(capsysbinary):
    """Run the command, check its exit code, and give its output and its messages."""

    def run(*arguments, exit_code=0):
        code = 0
        try:
            main(["records", *map(str, arguments)])
        except SystemExit as ended:
            code = ended.code
        output, messages = capsysbinary.readouterr()
        assert code == exit_code, messages
        return output, messages.decode()

    return run


def test_the_matching_lines_come_in_order_from_many_tasks(write):
    packed, pieces = write(gzip.compress(b"".join(LINES)), "access.log.gz"), []
    options = {"where": "status>=500", "split_size": "50k"}
    result = copy_records([SAMPLE_LOG, packed], pieces.append, options)
    assert b"".join(pieces) == b"".join(ERRORS) * 2
    assert result.input["parsed"] == 2 * len(LINES)


def test_names_and_numbers_are_those_of_the_file():
    pieces, options = [], {"where": "status>=500", "split_size": "50k"}
    copy_records(SAMPLE_LOG, pieces.append, options, with_filename=True, line_number=True)
    numbered = ((n, line) for n, line in enumerate(LINES, 1) if is_error(line))
    assert b"".join(pieces) == b"".join(b"%s:%d:%s" % (bytes(SAMPLE_LOG), *e) for e in numbered)


def test_a_limit_stops_the_reading(write):
    pieces, options = [], {"where": "status>=500", "split_size": "20k"}
    result = copy_records(SAMPLE_LOG, pieces.append, options, limit=3)
    assert b"".join(pieces) == b"".join(ERRORS[:3])
    assert result.input["records"] < len(LINES) / 2
    assert "Stopped at the limit of 3 records" in result.warnings[-1]
    with pytest.raises(sm.UsageError, match="give only one"):
        copy_records(SAMPLE_LOG, pieces.append, {"rejects": write("")}, limit=3)


TRACE = b"2026-03-01 10:00:01,000 ERROR [main] app: boom\r\njava.lang.Error\r\n\tat A.b(A.java)\r\n"
INFO = b"2026-03-01 10:00:00,000 INFO [main] app: fine\r\n"
ODD = ERRORS[0].replace(b"GET /", b"GET /\xff\x1b[2J")
JSON_ERROR = b'{"remote_addr": "10.0.0.1", "request": "GET / HTTP/1.1", "status": 503}\n'
CRI = b"2026-03-01T10:00:00.000000000Z stdout "
PARTS = CRI + b"P " + ERRORS[0][:30] + b"\n" + CRI + b"F " + ERRORS[0][30:]
CASES = {
    "carriage returns": (LINES[0] + ERRORS[0][:-1] + b"\r\n", ERRORS[0][:-1] + b"\r\n"),
    "no last line end": (LINES[0] + ERRORS[0][:-1], ERRORS[0]),
    "bytes that are no text": (b"".join(LINES[:5]) + ODD, ODD),
    "UTF-16": ((LINES[0] + ERRORS[0]).decode().encode("utf-16"), ERRORS[0]),
    "CSV": (b'a,status\r\n1,200\r\n"x\r\ny",500\r\n', b'a,status\r\n"x\r\ny",500\r\n'),
    "envelopes": (CRI + b"F " + LINES[0] + PARTS, PARTS),
    "a JSON array": (b'[{"status": 200}, {"status":  500}]', b'{"status":  500}\n'),
    "only another format": (LINES[0] * 9 + JSON_ERROR + LINES[0] * 9, JSON_ERROR),
    "another format between": (
        b"".join([*ERRORS[:20], JSON_ERROR, *ERRORS[20:40]]),
        b"".join([*ERRORS[:20], JSON_ERROR, *ERRORS[20:40]]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_records_are_copied_as_they_are_written(records, write, case):
    content, expected = CASES[case]
    assert records(write(content), "--where", "status>=500")[0] == expected


def test_a_stack_trace_stays_with_its_record(records, write):
    assert records(write(INFO + TRACE + INFO), "--where", "level=ERROR")[0] == TRACE


def test_a_header_is_repeated_only_when_it_changes(records, write):
    texts = ["a,b\n1,2\n", "a,b\n3,4\n", "b,a\n5,6\n"]
    paths = [write(text, f"{number}.csv") for number, text in enumerate(texts)]
    assert records(*paths)[0] == b"a,b\n1,2\n3,4\nb,a\n5,6\n"


def test_the_rows_of_a_table_are_json(records, tmp_path):
    pyarrow.parquet.write_table(pa.table({"a": [1, 2], "b": ["x", "y"]}), tmp_path / "t.parquet")
    number, _, row = records(tmp_path / "t.parquet", "--where", "a=2", "-n")[0].partition(b":")
    assert (number, json.loads(row)) == (b"2", {"a": 2, "b": "y"})


def test_messages_and_exit_codes_are_those_of_other_jobs(records, write):
    cut = write(gzip.compress(b"".join(LINES))[:20_000], "cut.log.gz")
    output, messages = records(cut, exit_code=3)
    assert output.splitlines(keepends=True)[:100] == LINES[:100]
    assert sm.summarize(cut, sm.Distinct("client")).warnings[0] in messages
    assert "did you mean" in records(SAMPLE_LOG, "--where", "staus=1", exit_code=2)[1].lower()
    output, messages = records(SAMPLE_LOG, "--where", "status=999")
    assert (output, "6,480 parsed" in messages, "keep no record" in messages) == (b"", True, True)


def test_anonymize_masks_the_records(records, write):
    client, rest = ERRORS[0].split(b" ", 1)
    output, messages = records(write(ERRORS[0] * 20 + client + b" nonsense\n"), "--anonymize")
    assert output == b"%s.0/24 %s" % (client.rpartition(b".")[0], rest) * 20
    assert ("nonsense" in messages, client.decode() in messages) == (True, False)


def test_a_closed_pipe_ends_the_run_quietly():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, SAMPLE_LOG], cwd=ROOT, **pipes) as process:
        assert process.stdout.readline() == LINES[0]
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_control_characters_do_not_reach_a_terminal(records, write, monkeypatch):
    ours, theirs = pty.openpty()
    with open(theirs, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        records(write(b"".join(LINES[:5]) + ODD), "--where", "status>=500")
        shown = os.read(ours, 4096)
    os.close(ours)
    assert shown == ODD.replace(b"\xff\x1b", rb"\xff\x1b").replace(b"\n", b"\r\n")
