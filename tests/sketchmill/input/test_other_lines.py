"""A file may have lines of other kinds than its first ones, and may change its format."""

import gzip
import json

import pytest

import sketchmill as sm
from tests.logs import line
from tests.sketchmill.input.reading import number, read
from tests.sketchmill.input.test_envelopes import cri

NGINX_ERROR = '2026/03/01 10:01:00 [error] 7#7: *1 open() failed, request: "GET /a HTTP/1.1"'
KNOWN = [
    NGINX_ERROR,
    "/docker-entrypoint.sh: Configuration complete; ready for start up",
    "[Sun Mar 01 10:00:00.125 2026] [mpm_event:notice] [pid 1:tid 2] AH00489: configured",
    "[2026-03-01 10:00:00 +0000] [7] [INFO] Booting worker with pid: 7",
    '{"level": "info", "msg": "reloaded"}',
]


def as_json(path, **more):
    request = {"remote_addr": "192.0.2.1", "request": f"GET {path} HTTP/1.1", "status": 200}
    return json.dumps({"time": "2026-03-01T10:00:00Z", **request, **more})


@pytest.mark.parametrize("wrap", [str, cri])
@pytest.mark.parametrize("size", [None, 300])
def test_known_lines_are_ignored_and_junk_is_rejected(wrap, size):
    lines = [*[line()] * 10, *KNOWN, "junk", line()[:50], line()]
    _, stats = read(list(map(wrap, lines)), ["path"], size)
    assert (stats.parsed, stats.ignored, stats.rejected, stats.records) == (11, 5, 2, 13)


def test_ignored_lines_are_reported(tmp_path):
    (tmp_path / "a.log").write_text(f"{line()}\n{line()}\n{NGINX_ERROR}\n")
    result = sm.summarize(tmp_path / "a.log")
    assert (result.input["records"], result.input["ignored"]) == (2, 1)
    assert any("line 3" in warning and "open() failed" in warning for warning in result.warnings)


def test_a_damaged_line_of_the_files_own_kind_is_rejected():
    _, stats = read(['{"a": 1}', '{"a": 2}', '{"a": 3, }'], ["a"])
    assert (stats.ignored, stats.rejected) == (0, 1)
    assert read([NGINX_ERROR], ["path"], format="combined")[1].rejected == 1


@pytest.mark.parametrize("wrap", [str, cri])
@pytest.mark.parametrize("size", [None, 200, 1111])
@pytest.mark.parametrize("is_json_first", [False, True])
def test_a_format_that_changes_within_a_file(wrap, size, is_json_first):
    writers = [lambda path: line(path=path), as_json][:: -1 if is_json_first else 1]
    lines = [writers[n >= 60](f"/{n}") for n in range(90)]
    rows, stats = read(list(map(wrap, [*lines, "junk"])), ["path"], size)
    assert (rows, stats.rejected) == ([(f"/{n}",) for n in range(90)], 1)
    assert any("another format" in notice for notice in stats.notices)


def test_splits_that_see_different_fields_of_the_new_format_agree():
    lines = [*[line()] * 60, *[as_json("/a", request_time=0.5)] * 20, *[as_json("/b")] * 20]
    lines += [as_json("/c", request_time=2)]
    whole, cut = (read(lines, ["path", number("latency")], size)[0] for size in (None, 700))
    assert whole == cut
    assert whole[-1] == ("/c", 2)


@pytest.mark.parametrize("save", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("before", "request_line"),
    [
        (NGINX_ERROR, line(path="/a")),
        ('{"level":"info","msg":"checked a certificate"}', as_json("/a")),
    ],
)
def test_requests_that_begin_late(before, request_line, save):
    content = save((f"{before}\n" * 4000 + f"{request_line}\n" * 5).encode())
    for size in (None, 50_000):
        rows, stats = read(content, ["path"], size)
        assert ([row for row in rows if row[0]], stats.rejected) == ([("/a",)] * 5, 0)


def test_a_log_of_messages_is_skipped_only_if_no_record_has_the_field(tmp_path):
    (tmp_path / "access.log").write_text(line(path="/a") + "\n")
    (tmp_path / "app.log").write_text('{"level":"INFO"}\n' * 100)
    (tmp_path / "late.log").write_text('{"level":"INFO"}\n' * 100 + '{"path":"/b"}\n')
    rows, stats = read(tmp_path, ["path"])
    assert [path for (path,) in rows if path] == ["/a", "/b"]
    assert list(stats.skipped) == [str(tmp_path / "app.log")]


def test_summarize_says_that_it_recognized_no_format(tmp_path):
    (tmp_path / "a.txt").write_text("some words\nmore words\n")
    assert any("no format" in warning for warning in sm.summarize(tmp_path / "a.txt").warnings)
    assert not sm.summarize(tmp_path / "a.txt", [sm.Top("line")]).warnings
    assert not sm.summarize(tmp_path / "a.txt", format="lines").warnings


def test_the_store_counts_the_requests_after_a_reload(tmp_path):
    log, store = tmp_path / "access.log", sm.Store(tmp_path / "store")
    for lines in ([line()] * 60, [line()] * 70 + [as_json("/b")] * 30):
        log.write_text("".join(f"{each}\n" for each in lines))
        store.ingest(log, [sm.Top("path")], window="1h")
    assert (store.query().input["parsed"], store.query().input["rejected"]) == (100, 0)
