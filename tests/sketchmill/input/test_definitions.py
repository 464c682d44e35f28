"""Built-in definitions give the values of their samples, and so does a user's own."""

import pickle
import random
import subprocess
import sys

import pytest

import sketchmill as sm
from sketchmill.engines.spark.shipping import write_archive
from sketchmill.input.batch import RECORD
from sketchmill.input.formats.catalog import BuiltInFormat
from sketchmill.input.formats.registry import FORMATS
from sketchmill.input.formats.user_formats import mismatch, resolve_format
from sketchmill.input.options import ReadOptions
from tests.sketchmill.input.reading import number, read

DEFINITIONS = {
    name: each.definition for name, each in FORMATS.items() if isinstance(each, BuiltInFormat)
}
every_definition = pytest.mark.parametrize("name", DEFINITIONS)

SHOP = """
parser = "template"
template = '$time|$who|$took'
ignore = 'Starting'
[fields]
user = "who"
latency = { from = "took", unit = "ms" }
[[samples]]
text = '2026-03-01T10:00:05Z|ann|250'
expect = { time = "2026-03-01T11:00:05+01:00", user = "ann", latency = 0.25 }
"""
LINES = ["Starting up", "2026-03-01T10:00:05Z|ann|250", "junk", "2026-03-01T10:00:06Z|bob|1.5s"]


@every_definition
def test_the_samples_give_their_values_whether_the_format_is_named_or_detected(name):
    assert DEFINITIONS[name].examples
    assert DEFINITIONS[name].description
    for example in DEFINITIONS[name].examples:
        assert mismatch(example, ReadOptions(format=name)) is None
        assert mismatch(example, ReadOptions()) is None


@every_definition
def test_mutated_lines_are_all_counted_at_any_split_size(name):
    example, rng = DEFINITIONS[name].examples[0], random.Random(name)
    lines = example.text.strip().encode().split(b"\n")
    record, mutated = max(lines, key=lambda line: (line[:1] != b"#", len(line))), []
    for _ in range(400):
        line = bytearray(record)
        start = rng.randrange(len(line) + 1)
        line[start : start + rng.choice([0, 1, 5, 1000])] = rng.choices(b' "\\[]{:,\t=0\xff', k=2)
        mutated.append(b"x" + line if not line.strip() or line[:1].isspace() else line)
    content = b"\n".join([*lines, *[record] * 60, *mutated, b""])
    specs = [*example.expected, *map(number, example.expected), RECORD]
    rows, stats = read(content, specs, format=name)
    assert len(rows) == stats.parsed > 60
    assert 461 <= stats.records + stats.ignored <= 460 + len(lines)
    assert read(content, specs, 20_000, format=name)[0] == rows


def test_a_users_definition(tmp_path):
    (path := tmp_path / "shop.toml").write_text(SHOP)
    rows, stats = read(LINES, ["user", number("latency")], format=path)
    assert rows == [("ann", 0.25), ("bob", 1.5)]
    assert (stats.rejected, stats.ignored) == (1, 1)
    # The options that executors receive do not refer to the file.
    sent = pickle.dumps(resolve_format(path))
    path.unlink()
    assert read(LINES, ["user"], format=pickle.loads(sent))[0] == [("ann",), ("bob",)]


@pytest.mark.parametrize(
    ("keys", "lines"),
    [
        ('parser = "json"', ['{"who": "ann", "took": 250}']),
        ('parser = "logfmt"', ["who=ann took=250"]),
        ('parser = "ltsv"', ["who:ann\ttook:250"]),
        ('parser = "delimited"\nseparator = ";"', ["who;took", '"ann";250']),
        ('parser = "delimited"\nseparator = "|"\ncolumns = ["who", "took"]', ["ann|250"]),
        (
            'parser = "json"\nprefixes = [{ template = "$level: $rest" }]',
            ['INFO: {"who": "ann", "took": 250}'],
        ),
    ],
)
def test_each_parser_serves_a_users_definition(keys, lines):
    text = keys + '\n[fields]\nuser = "who"\nlatency = { from = "took", unit = "ms" }'
    assert read(lines, ["user", number("latency")], format=text)[0] == [("ann", 0.25)]


def test_a_store_remembers_the_definition_and_not_its_path(tmp_path):
    (path := tmp_path / "shop.toml").write_text(SHOP)
    (logs := tmp_path / "logs").mkdir()
    store = sm.Store(tmp_path / "store")
    (logs / "1.log").write_text(LINES[1] + "\n")
    store.ingest(logs, [sm.Top("user")], window="1d", format=path)
    path.unlink()
    (logs / "2.log").write_text(LINES[3] + "\n")
    store.ingest(logs)
    assert {row["item"] for row in store.query().rows if row["measure"] == "top"} == {"ann", "bob"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[fields]", "[fields", "not valid TOML.*line 5"),
        ('"template"', '"templat"', 'did you mean "template"'),
        ("ignore =", "ignor =", 'unknown key "ignor"; did you mean "ignore"'),
        ("'Starting'", "7", '"ignore" is 7; give a string'),
        ("'Starting'", "'(?=x)'", "regular expression is invalid"),
        ("ignore = 'Starting'", "match = '('", "regular expression is invalid"),
        ("ignore = 'Starting'", "name = 'json'", "name of a built-in format"),
        ("ignore = 'Starting'", "required = 'tok'", 'did you mean "took"'),
        ('user = "who"', 'user = "whom"', 'comes from "whom".*did you mean "who"'),
        ('user = "who"', "user = 3", "write it as a table"),
        (', unit = "ms"', "", 'needs a "unit"'),
        ('"ms"', '"s"', 'sample 1, "latency" is 250.0, not 0.25'),
        ("|ann|250", " ann 250", "sample 1, a line is rejected"),
        ("$time|$who|$took", "$time$who", "text between them"),
    ],
)
def test_a_wrong_definition_is_refused_with_its_name_and_the_cause(tmp_path, old, new, message):
    (path := tmp_path / "shop.toml").write_text(SHOP.replace(old, new))
    with pytest.raises(sm.UsageError, match=f"shop.toml.*{message}"):
        read(LINES, ["user"], format=path)


def test_a_missing_definition_is_refused(tmp_path):
    with pytest.raises(sm.UsageError, match=r"none\.toml.*No such file"):
        read(LINES, ["user"], format=tmp_path / "none.toml")


def test_formats_are_listed(sketchmill):
    rows = sm.formats().rows
    assert {row["name"] for row in rows} == {*FORMATS, "parquet", "orc"}
    assert all(row["description"] for row in rows)
    assert sketchmill("formats").rows() == rows


def test_definitions_load_from_a_zip_and_only_when_needed(tmp_path):
    write_archive(archive := tmp_path / "code.zip")
    program = f"""
import sys
sys.path.insert(0, {str(archive)!r})
from sketchmill.input import layout, options
from sketchmill.input.formats import registry as formats
line = '192.0.2.7 - - [01/Mar/2026:10:00:05 +0000] "GET / HTTP/1.1" 200 5 "-" "a b c d e" 0.250'
formats.combined.layout(layout.TextSample("", b"", 0, [line], 10, options.ReadOptions()))
print(".zip" in formats.__file__, formats.parse_definition.cache_info().misses)
print(formats.FORMATS["envoy"].definition.name)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout + done.stderr == "True 0\nenvoy\n"
