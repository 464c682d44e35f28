"""Any format can be read within envelopes, whose own fields are added to the format's."""

import gzip
import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchmill as sm
from sketchmill.input.batch import TIME
from sketchmill.input.envelopes import containers
from sketchmill.input.files import chunks
from tests.logs import line
from tests.sketchmill.input.reading import read

STAMP = "2026-03-01T10:00:00.125000731Z"
PATHS = [f"/{n}" for n in range(6)]
ACCESS = [line(client=f"192.0.2.{n}", path=path) for n, path in enumerate(PATHS)]
TRACE = ["java.io.IOException: no", "\tat shop.Cart.add(Cart.java:7)", "", "Caused by: disk"]
APPLICATION = [
    "2026-03-01 10:00:00,125 INFO shop.Main: started",
    "2026-03-01 10:00:01,125 ERROR shop.Cart: failed",
    *TRACE,
    "2026-03-01 10:00:02,125 WARN shop.Cart: slow",
] * 3


def cri(text, stream="stdout", is_partial=False):
    return f"{STAMP} {stream} {'P' if is_partial else 'F'} {text}"


def docker(text, stream="stdout", is_partial=False):
    record = {"log": text + "\n" * (not is_partial), "stream": stream, "time": STAMP}
    return json.dumps(record, separators=(",", ":"))


WRAPPERS = {
    "cri": (cri, {"stream": "stdout"}),
    "docker": (docker, {"stream": "stdout"}),
    "time": (f"{STAMP} {{}}".format, {}),
    "compose": ("web-1  | {}".format, {"container": "web-1"}),
    "kubectl": ("[pod/web-5d/nginx] {}".format, {"pod": "web-5d", "container": "nginx"}),
    "grep": ("logs/a.log.1:{}".format, {"file": "logs/a.log.1"}),
    "colours": ("\x1b[1;32m{}\x1b[0m".format, {}),
    "coloured compose": (f"\x1b[36mweb_1 |\x1b[0m {STAMP} {{}}".format, {"container": "web_1"}),
    "grep in cri": (lambda text: f"0.log:{cri(text)}", {"file": "0.log", "stream": "stdout"}),
    "coloured docker": (lambda text: docker(f"\x1b[32m{text}\x1b[0m"), {"stream": "stdout"}),
}
CARRIERS = {
    "syslog": ("Mar  1 10:00:00 web1 nginx[7]: {}".format, {"host": "web1", "pid": "7"}),
    "rfc 5424": (f"<134>1 {STAMP} web1 nginx - - - {{}}".format, {"program": "nginx", "pid": None}),
    "json": (lambda text: json.dumps({"id": "a", "message": text}), {"id": "a"}),
}


@pytest.mark.parametrize("name", [*WRAPPERS, *CARRIERS])
def test_an_access_log_reads_the_same_within_an_envelope(name):
    wrap, own = (WRAPPERS | CARRIERS)[name]
    fields = ["client", "path", "vhost", "agent", TIME]
    expected = [(*row, *own.values()) for row in read(ACCESS, fields)[0]]
    for options in ({}, {"format": "combined"}, {"split_size": 100}):
        rows, stats = read(list(map(wrap, ACCESS)), [*fields, *own], **options)
        assert (rows, stats.rejected) == (expected, 0)


@pytest.mark.parametrize("name", [*WRAPPERS, "syslog"])
@pytest.mark.parametrize("text", ['{"user": "é\\"x", "n": 1}', 'user="é\\"x" n=1'])
def test_json_and_logfmt_within_an_envelope(name, text):
    wrap, own = (WRAPPERS | CARRIERS)[name]
    assert read([wrap(text)] * 3, ["user", *own])[0] == [('é"x', *own.values())] * 3


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_stack_trace_belongs_to_its_record_within_an_envelope(name):
    expected, _ = read(APPLICATION, ["level", "message"])
    assert [level for level, _ in expected] == ["INFO", "ERROR", "WARN"] * 3
    for size in (None, 90, 333):
        rows, stats = read(list(map(WRAPPERS[name][0], APPLICATION)), ["level", "message"], size)
        assert (rows, stats.rejected) == (expected, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"log_format": '$remote_addr - $remote_user [$time_local] "$request" $rest'},
        {"pattern": r'^(?P<client>[\d.]+) .*?"GET (?P<path>\S+)'},
    ],
)
@pytest.mark.parametrize("name", ["cri", "docker", "grep", "syslog"])
def test_a_described_format_within_an_envelope(name, options):
    rows, _ = read(list(map((WRAPPERS | CARRIERS)[name][0], ACCESS)), ["client", "path"], **options)
    assert rows == [(f"192.0.2.{n}", path) for n, path in enumerate(PATHS)]


def test_line_numbers_are_told_from_addresses_and_ports():
    numbered = [f"a.log:{2 * n + 1}:{text}" for n, text in enumerate(ACCESS)]
    assert read(numbered, ["line_number", "client"])[0][2] == ("5", "192.0.2.2")
    assert read([f"a.log:{line(client='2001:db8::1')}"] * 2, ["client"])[0][0] == ("2001:db8::1",)
    assert read([f"blog.example:443 {line()}"] * 2, ["vhost"])[0][0] == ("blog.example",)


def test_the_fields_of_the_envelopes_format_stay():
    assert read([docker("hello")], ["log", "time", "message"])[0] == [("hello\n", STAMP, "hello")]
    assert read([docker(line()), docker("junk")], ["stream"], format="json")[1].parsed == 2
    assert read([cri("hello")], ["line"])[0] == [(cri("hello"),)]
    lines = ['Mar  1 10:00:00 a shop: {"message":"b"}'] * 3 + ["Mar  1 10:00:00 a cron: done"]
    rows, _ = read(lines, ["message", "content.message"])
    assert rows == [('{"message":"b"}', "b")] * 3 + [("done", None)]


def test_another_programs_lines_are_ignored_and_the_servers_junk_is_rejected():
    wrap = CARRIERS["syslog"][0]
    lines = [*map(wrap, ACCESS), "Mar  1 10:00:00 web1 cron[9]: done", wrap("junk"), "junk"]
    _, stats = read(lines, ["path"])
    assert (stats.parsed, stats.ignored, stats.rejected) == (6, 1, 2)


pieces = st.lists(
    st.tuples(
        st.text('ab n\\"<é😀\t', max_size=8), st.sampled_from(["stdout", "stderr"]), st.booleans()
    ),
    max_size=25,
)


@settings(max_examples=60)
@given(pieces, st.sampled_from([cri, docker]), st.integers(30, 600))
def test_partial_lines_are_joined_for_any_split_and_buffer_size(pieces, wrap, size):
    pieces = [("first", "stdout", False), *pieces]
    records, unfinished = [], {}
    for text, stream, is_partial in pieces:
        if stream not in unfinished:
            records.append(unfinished.setdefault(stream, [stream, ""]))
        unfinished[stream][1] += text
        if not is_partial:
            del unfinished[stream]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CHUNK_BYTES", 256)
        patch.setattr(chunks, "_BUFFERS", chunks._Buffers())
        rows, stats = read([wrap(*piece) for piece in pieces], ["stream", "message"], size)
    assert (rows, stats.rejected) == ([(stream, text or None) for stream, text in records], 0)


def test_a_partial_line_that_never_ends_is_rejected():
    count = 3 * containers.MAX_JOINED_LINES
    _, stats = read([cri("a", "stderr", True), *[cri("b")] * count], ["stream"])
    assert (stats.parsed, stats.rejected) == (count, 1)
    assert "limit" in stats.rejections[0].reason


@pytest.mark.parametrize("name", [*WRAPPERS, *CARRIERS])
def test_mutated_bytes_give_the_same_records_for_any_split_size(name):
    generator, wrap = random.Random(name), (WRAPPERS | CARRIERS)[name][0]
    head = "".join(f"{wrap(text)}\n" for text in ACCESS * 9).encode()
    tail = bytearray(head * 3)
    for _ in range(400):
        start = generator.randrange(len(tail))
        tail[start : start + generator.randrange(4)] = generator.choice(
            [b"", b"\\", b'"', b"\n", b" ", b"\x1b[", b"\\ud83d", b"P", b"\xff", b":", b"]"]
        )
    whole, cut = (read(head + tail, ["client", "path"], size) for size in (None, 5000))
    assert sorted(whole[0], key=repr) == sorted(cut[0], key=repr)
    assert (whole[1].rejected, whole[1].ignored) == (cut[1].rejected, cut[1].ignored)
    assert whole[1].parsed > 54


@pytest.mark.parametrize("wrap", [cri, docker])
def test_sort_gives_the_lines_back_as_they_were_written(wrap, tmp_path):
    first, second, third = ACCESS[:3]
    lines = [wrap(third[:20], is_partial=True), wrap(first, "stderr"), wrap(third[20:])]
    lines += [wrap(second), wrap("")]
    (tmp_path / "0.log").write_text("".join(f"{each}\n" for each in lines))
    sm.sort(tmp_path / "0.log", output=tmp_path / "out", key="path", single_file=True)
    assert (tmp_path / "out").read_text().splitlines() == [lines[n] for n in (1, 3, 0, 2, 4)]


@pytest.mark.parametrize("wrap", [cri, docker])
def test_the_store_waits_for_the_last_piece_of_a_line(wrap, tmp_path):
    log, store = tmp_path / "0.log", sm.Store(tmp_path / "store")
    text = f"{wrap(ACCESS[0])}\n{wrap(ACCESS[1][:30], is_partial=True)}\n"
    for more, expected in (("", PATHS[:1]), (f"{wrap(ACCESS[1][30:])}\n", PATHS[:2])):
        log.write_text(text + more)
        store.ingest(log, [sm.Top("path")], window="1h")
        result = store.query()
        found = {row["item"]: row["estimate"] for row in result.rows if row["measure"] == "top"}
        assert found == dict.fromkeys(expected, 1)


def test_a_compressed_file_with_envelopes():
    content = gzip.compress("".join(f"{docker(text)}\n" for text in ACCESS).encode())
    assert read(content, ["path"], 50)[0] == [(path,) for path in PATHS]


def test_inspect_names_the_envelopes(sketchmill, write):
    done = sketchmill("inspect", write([cri(each) for each in ACCESS]), json=False)
    assert ["envelopes", "cri"] in map(str.split, done.stdout.splitlines())
