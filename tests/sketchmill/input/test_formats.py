"""Each format is found from its content, and gives the right fields in the right units."""

import bz2
import gzip
import lzma
import random

import pytest

from sketchmill.errors import UsageError, naming_flags
from sketchmill.input.batch import RECORD, TIME
from sketchmill.input.files.compression import zstd
from sketchmill.input.scan_stats import warnings_of
from tests.sketchmill.input import samples
from tests.sketchmill.input.reading import number, read
from tests.sketchmill.input.samples import SAMPLES

every_sample = pytest.mark.parametrize("name", SAMPLES)

WAYS_TO_SAVE = {
    "as it is": str.encode,
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "CRLF and a mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big-endian, unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "after NULs": lambda text: bytes(70_000) + text.encode(),
    "gzip": lambda text: gzip.compress(text[:20].encode()) + gzip.compress(text[20:].encode()),
    "bzip2": lambda text: bz2.compress(text[:20].encode()) + bz2.compress(text[20:].encode()),
    "xz": lambda text: (
        lzma.compress(text[:20].encode()) + bytes(4) + lzma.compress(text[20:].encode())
    ),
    "zstd": lambda text: zstd.compress(text[:20].encode()) + zstd.compress(text[20:].encode()),
    "UTF-16 in gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


def text_of(name, count=3):
    _, header, record, _ = SAMPLES[name]
    return "".join(f"{line}\n" for line in [*header, *[record] * count])


@every_sample
def test_the_format_is_found(name, sketchmill, write):
    [found] = sketchmill("inspect", write(text_of(name)), "--year", 2026).rows()
    assert (found["format"], found["first_time"]) == (SAMPLES[name][0], "2026-03-01T10:00:05+00:00")
    assert len(found["records"]) == 3


@every_sample
def test_fields_and_units_however_the_file_was_saved(name):
    fields = SAMPLES[name][3]
    for way, save in WAYS_TO_SAVE.items():
        rows, stats = read(save(text_of(name)), [*fields, TIME], year=2026)
        assert (way, rows) == (way, [(*fields.values(), samples.TIME)] * 3)
        assert (stats.parsed, stats.rejected, stats.damaged) == (3, 0, {})


@every_sample
def test_mutated_and_random_bytes_are_counted_and_stay_in_bounds(name):
    found, _, record, fields = SAMPLES[name]
    rng, record, lines = random.Random(name), record.encode(), []
    for _ in range(3000):
        line = bytearray(record if rng.random() < 0.9 else rng.randbytes(rng.randrange(1, 99)))
        for _ in range(rng.randrange(1, 6)):
            start = rng.randrange(len(line) + 1)
            end = start + rng.choice([0, 1, 1, 5, 1000])
            line[start:end] = rng.choices(b' "\\[]{}:,-./=?%0Az\x00\xff\xc3', k=rng.randrange(3))
        # Without quoted line breaks, directives or empty rows, each line is one record.
        line = (
            b"x" + line if line[:1] in b"#\0" or not line.strip(b' ,"\t\r\n\x0b\x0c\x1a') else line
        )
        line = line.replace(b"\n", b" ")
        lines.append(line.replace(b'"', b"'") if found == "csv" and line.count(b'"') % 2 else line)
    content = text_of(name, 200).encode() + b"\n".join(lines)
    for specs in ([*fields, *map(number, fields), RECORD], [TIME]):
        rows, stats = read(content, specs, decimal=".")
        assert len(rows) == stats.parsed >= 200
        if found == "error-log":  # A line without a header continues the record before it.
            assert sum(text.count("\n") + 1 for (text,) in read(content, [RECORD])[0]) == 3200
            continue
        counted = stats.records + stats.ignored
        assert counted == 3200 or (found in ("csv", "tsv") and counted > 2500)


NGINX = (
    "log_format main '$http_x_forwarded_for - [$time_local] '\n    '\"$request\" $status "
    '$body_bytes_sent $upstream_addr rt=$request_time "$http_user_agent"\';'
)
_MIDDLE = '"GET /a/b?x=1 HTTP/1.1" 404 512'


@pytest.mark.parametrize(
    ("log_format", "line"),
    [
        (
            NGINX,
            f"192.0.2.7, 10.0.0.9 - [01/Mar/2026:10:00:05 +0000] {_MIDDLE} "
            'a:80, b:80 : c:80 rt=0.250 "x"',
        ),
        (
            "$msec|$remote_addr|$request_method $uri$is_args$args|"
            "$status|$bytes_sent|$request_time",
            "1772359205.000|192.0.2.7|GET /a/b?x=1|404|512|0.250",
        ),
        (
            "$time_local $remote_addr $request $status $bytes_sent $request_time",
            "01/Mar/2026:10:00:05 +0000 192.0.2.7 GET /a/b?x=1 HTTP/1.1 404 512 0.250 more",
        ),
        (
            r'LogFormat "%h %l %u %t \"%r\" %>s %b %D" timed',
            f"192.0.2.7 - - [01/Mar/2026:10:00:05 +0000] {_MIDDLE} 250000",
        ),
        (
            '%a [%{%d/%m/%Y %T}t.%{msec_frac}t %{%z}t] "%r" %s %O %{ms}T',
            f"192.0.2.7 [01/03/2026 11:00:05.000 +0100] {_MIDDLE} 250",
        ),
        (
            r"%{[%F %T]}t\t%h\t%m\t%U%q\t%<s\t%>s\t%B\t%T/%D",
            "[2026-03-01 10:00:05]\t192.0.2.7\tGET\t/a/b?x=1\t302\t404\t512\t0/250000",
        ),
    ],
)  # fmt: skip
def test_a_pasted_server_format(log_format, line):
    names = ["client", "method", "path", "query", "status", "bytes", "latency"]
    rows, stats = read([line, "junk", line[:40]], [*names, TIME], log_format=log_format)
    assert rows == [(*(samples.REQUEST[name] for name in names), samples.TIME)]
    assert stats.rejected == 2


def test_apache_seconds_are_seconds_and_a_whole_number_after_a_combined_line_is_no_latency():
    line = '192.0.2.7 - - [01/Mar/2026:10:00:05 +0000] "GET / HTTP/1.1" 200 5 3'
    assert read([line], [number("latency")], log_format='%h %l %u %t "%r" %s %b %T')[0] == [(3,)]
    assert read([line], [number("latency")])[0] == [(None,)]


def test_a_step_that_never_finished_has_no_latency():
    line = SAMPLES["elb"][2].replace("0.001 0.247 0.002", "-1 -1 -1")
    assert read([line], [number("latency")])[0] == [(None,)]


def test_a_pattern_with_named_and_plain_groups():
    pattern = r"^(?<time>\S+) (INFO|WARN) [(](?P<who>\w*)\) (?P<took>\d+)"
    lines = ["2026-03-01T10:00:05Z WARN (ann) 12", "other", "2026-03-01T10:00:05Z INFO () 3"]
    rows, stats = read(lines, ["who", number("took"), TIME], pattern=pattern)
    assert rows == [("ann", 12, samples.TIME), (None, 3, samples.TIME)]
    assert [(each.line, each.text) for each in stats.rejections] == [(2, b"other")]


def test_a_pattern_that_would_backtrack_for_ever_finishes():
    assert read(["a" * 100_000 + "!", "aa"], ["x"], pattern="^(?P<x>(a+)+)$")[0] == [("aa",)]


@pytest.mark.parametrize(
    ("lines", "specs", "options", "name"),
    [
        (["1", "x"], ["a"], {"pattern": r"(?P<a>\d)"}, "pattern"),
        (["1 200", "x"], ["status"], {"log_format": "$a $status"}, "log_format"),
        (["a,b", "x,1", "y,2", "Total,3"], ["a"], {}, "header_line"),
        (["time=soon"], [TIME], {}, "time_format"),
        ([SAMPLES["combined"][2].split(" 404 ")[0] + " 404 5"], ["latency"], {}, "log_format"),
        (["a=1", *["x"] * 9], ["a"], {"format": "logfmt"}, "rejects"),
    ],
)
def test_warnings_name_a_keyword_in_python_and_a_flag_otherwise(lines, specs, options, name):
    def warnings():
        return "\n".join(warnings_of(read(lines, specs, **options)[1]))

    in_python = warnings()
    assert f"`{name}`" in in_python
    assert "--" not in in_python
    with naming_flags():
        assert f"--{name.replace('_', '-')}" in warnings()


def test_prose_is_plain_lines():
    lines = ["It was late, and dark.", "Well, so it was, he said.", "No, she said, it was not."]
    assert read(lines, ["line"])[0] == [(line,) for line in lines]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x\n", {"pattern": "(a)"}, "a name"),
        ("x\n", {"pattern": "(?P<a>x)(?=y)"}, "RE2"),
        ("x\n", {"log_format": "plain"}, "single quotes"),
        ("x\n", {"log_format": "%h %J"}, "%J"),
        ("x\n", {"format": "jsno"}, 'did you mean "json"'),
        ("x\n", {"encoding": "base64"}, "no text encoding"),
        ("x\n", {"timezone": "europe/berlim"}, '`timezone`.*did you mean "Europe/Berlin"'),
        ("x\n", {"timezone": "?"}, "an offset such as"),
        ("x\n", {}, "format was not recognized"),
        ('[\n  "a"\n]\n', {}, "jq -c"),
        (b"PK\x03\x04" + bytes(50), {}, "zip archive"),
        (bytes(range(256)) * 9, {}, "not text"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_remedy(content, options, message):
    with pytest.raises(UsageError, match=message):
        read(content, ["a"], **options)
