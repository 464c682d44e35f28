"""Small files that are read as one give what they give when each is read on its own."""

import gzip
import os
import random
from datetime import UTC, datetime

import pytest

import sketchmill as sm
from sketchmill.errors import UsageError
from sketchmill.input import opening, reader
from sketchmill.input.batch import FILE, RAW, TIME
from sketchmill.input.scan_stats import warnings_of
from sketchmill.job import Job
from sketchmill.options import ScanOptions
from tests.sketchmill.input.reading import Collect, number, read
from tests.sketchmill.input.small_logs import FAMILIES, text_of, timed, write_folder

FOLDERS = int(os.environ.get("SKETCHMILL_FOLDERS", 48))
WEB = ["client", "path", "status", "agent", number("latency"), "route"]
FIELDS = {"events in JSON": ["level", "user", "path"], "messages": ["level", "message"]}
FIELDS["logfmt"] = ["level", "user", "status"]
FIELDS["csv"] = ["path", "status", number("latency")]
OPTIONS = [
    *[{}] * 4,
    {"where": "status>=404 or level=ERROR"},
    {"where": "file~1"},
    {"where": "level>=WARN"},
    {"where": "level>=4"},
    {"anonymize": True},
    {"year": 2020, "timezone": "Europe/Berlin"},
    {"derive": "digit=path~(\\d)"},
]


def outcome(source, specs, rejects, options):
    """Return all that a pass gives: its rows, counters, warnings and rejects, or its error."""
    try:
        with Job({"engine": "inline", "rejects": rejects, **options}, ScanOptions) as job:
            dataset = job.open(source).with_request(counts_files=True)
            scan = job.scan(dataset, checks_fields=False)
            rows, stats = scan.fold(Collect(specs)), scan.stats
    except UsageError as error:
        return str(error)
    by_file = {name: +getattr(stats, name) for name in ("parsed_in", "rejected_in", "ignored_in")}
    counters = vars(stats) | by_file | {"_tried_in_block": None}
    return rows, counters, list(warnings_of(stats)), rejects.read_bytes()


@pytest.mark.parametrize("seed", range(FOLDERS))
def test_joined_files_give_what_they_give_one_by_one(seed, tmp_path, monkeypatch):
    r, family = random.Random(seed), list(FAMILIES)[seed % len(FAMILIES)]
    source = write_folder(r, tmp_path / "logs", family)
    own = FIELDS.get(family, WEB)
    specs = [*r.sample(own, r.randint(1, len(own))), *r.sample([TIME, FILE, RAW, "file"], 2)]
    specs += ["day"] * any(tmp_path.glob("logs/day=*"))
    options = r.choice(OPTIONS[:-1] if family in ("messages", "logfmt") else OPTIONS)
    joined = outcome(source, specs, tmp_path / "joined.jsonl", options)
    monkeypatch.setattr(reader, "MIN_NEIGHBOURS", 10**9)
    assert joined == outcome(source, specs, tmp_path / "apart.jsonl", options)


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls


@pytest.mark.parametrize("family", FAMILIES)
def test_files_that_are_alike_are_converted_together(family, tmp_path, monkeypatch):
    r, (extension, kinds) = random.Random(1), FAMILIES[family]
    text = text_of(r, kinds[0])
    for each in range(50):
        (tmp_path / f"{each}.{extension}.gz").write_bytes(gzip.compress(text))
    detected = calls_of(monkeypatch, opening, "detect")
    converted = calls_of(monkeypatch, reader.Reader, "_convert")
    with Job({"engine": "inline"}, ScanOptions) as job:
        rows = job.scan(job.open(tmp_path)).fold(Collect([TIME, FILE]))
    assert len({name for _, name in rows}) == 50
    assert len(converted) <= 4
    assert len(detected) <= (50 if family == "messages" else 3)


def folder_of(tmp_path, texts, extension="log"):
    for each, text in enumerate(texts):
        (tmp_path / f"{each:02}.{extension}").write_text(text)
    return tmp_path


def test_a_rejected_line_is_reported_with_its_own_file_and_line(tmp_path, monkeypatch):
    line = timed(random.Random(1)) + "\n"
    texts = [line * 60] * 20
    detected = calls_of(monkeypatch, opening, "detect")
    texts[0] = texts[13] = line * 55 + "junk\n" + line
    rows, stats = read(folder_of(tmp_path, texts), ["path"])
    assert len(rows) == stats.parsed == 18 * 60 + 2 * 56
    places = [(each.file[-6:], each.line) for each in stats.rejections]
    assert places == [("00.log", 56), ("13.log", 56)]
    assert len(detected) == 3


@pytest.mark.parametrize(
    "changed",
    [
        pytest.param(lambda data: data + data, id="two members"),
        pytest.param(lambda data: gzip.compress(b"") + data, id="an empty member"),
        pytest.param(lambda data: data + bytes(1), id="a byte of padding"),
        pytest.param(lambda data: data + data[-4:], id="a size as garbage"),
        pytest.param(lambda data: data[:-30] + data[-4:], id="a gap"),
        pytest.param(lambda data: data[:-8] + bytes(4) + data[-4:], id="a wrong checksum"),
        pytest.param(lambda data: data[:-4] + (50).to_bytes(4, "little"), id="a wrong size"),
    ],
)
def test_an_odd_gzip_file_leaves_its_neighbours_their_own_lines(changed, tmp_path, monkeypatch):
    r, logs = random.Random(5), tmp_path / "logs"
    logs.mkdir()
    for each in range(20):
        data = gzip.compress("".join(timed(r) + "\n" for _ in range(each + 1)).encode())
        (logs / f"{each:02}.log.gz").write_bytes(changed(data) if each == 9 else data)
    joined = outcome(logs, [FILE, RAW], tmp_path / "joined.jsonl", {})
    assert sum(name.endswith("10.log.gz") for name, _ in joined[0]) == 11
    monkeypatch.setattr(reader, "MIN_NEIGHBOURS", 10**9)
    assert joined == outcome(logs, [FILE, RAW], tmp_path / "apart.jsonl", {})


def test_each_file_gives_its_own_year_to_times_without_one(tmp_path):
    folder_of(tmp_path, ["Dec 30 10:00:05 web1 app[42]: ok\n"] * 20)
    for each, file in enumerate(sorted(tmp_path.iterdir())):
        os.utime(file, (0, datetime(2020 + each // 5, 6, 1, tzinfo=UTC).timestamp()))
    rows, _ = read(tmp_path, [TIME])
    years = [datetime.fromtimestamp(time / 1e6, UTC).year for (time,) in rows]
    assert years == [2019 + each // 5 for each in range(20)]


def test_a_quote_that_is_left_open_does_not_reach_into_the_next_file(tmp_path):
    texts = ["id,note\n1,a\n"] * 20
    texts[9:11] = 'id,note\n1,a\n2,"open\n', 'id,note\n3,closed"\n'
    rows, stats = read(folder_of(tmp_path, texts, "csv"), ["id"])
    assert (sorted(rows), stats.rejected) == ([("1",)] * 19 + [("3",)], 1)


def test_a_store_counts_joined_files_once_and_holds_back_the_bad_ones(tmp_path):
    r, logs = random.Random(4), tmp_path / "logs"
    logs.mkdir()
    packed = [gzip.compress("".join(timed(r) + "\n" for _ in range(9)).encode()) for _ in range(30)]
    packed[20], packed[25] = packed[20][:-8] + bytes(8), packed[12]
    for each, data in enumerate(packed):
        (logs / f"access.log.{each:02}.gz").write_bytes(data)
    store = sm.Store(tmp_path / "store")
    first = store.ingest(logs, [sm.Distinct("client")], engine="inline")
    assert (first.input["parsed"], first.input["owed"]) == (28 * 9, [f"{logs}/access.log.20.gz"])
    for file in list(logs.glob("*.[01]?.gz")):
        file.with_suffix("").write_bytes(gzip.decompress(file.read_bytes()))
    assert store.ingest(logs, engine="inline").input["parsed"] == 0


def test_both_engines_join_alike(tmp_path, spark):
    source = write_folder(random.Random(3), tmp_path / "logs", "combined", files=60)
    measures = [sm.Top("path"), sm.Percentiles("latency")]
    options = {"by": "file", "split_size": 10 << 20, "max_rejected": 1}
    inline = sm.summarize(source, measures, engine="inline", **options)
    on_spark = sm.summarize(source, measures, spark=spark, **options)
    assert (on_spark.rows, on_spark.warnings) == (inline.rows, inline.warnings)
    assert on_spark.input == inline.input
