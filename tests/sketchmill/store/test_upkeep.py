"""An operator can look after a store: trim it, inspect it, repair it, extend it and watch it."""

import html
import os
from datetime import UTC, datetime, timedelta

import pytest

import sketchmill as sm
from sketchmill.input.values import clock
from sketchmill.store.snapshot import Snapshot
from tests.logs import line

START = datetime(2026, 3, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
MEASURES = [sm.Top("path"), sm.Stats("bytes")]


def at(moment, **fields):
    return line(time=f"{moment:%d/%b/%Y:%H:%M:%S %z}", **fields)


def hourly(first, end, **fields):
    return [at(START + hour * HOUR, path=f"/{hour % 3}", **fields) for hour in range(first, end)]


def estimates(result, measure="count"):
    return [row["estimate"] for row in result.rows if row["measure"] == measure]


@pytest.fixture
def fill(write, tmp_path):
    """Add some lines to a store as a new file. The first call defines the store."""

    def fill_store(lines, name="store", measures=MEASURES, **definition):
        store, log = sm.Store(tmp_path / name), write(lines, f"{len(os.listdir(tmp_path))}.log")
        if os.path.exists(store.location):
            store.ingest(log)
        else:
            store.ingest(log, measures, **{"window": "1h", "by": "status"} | definition)
        return store

    return fill_store


@pytest.fixture
def set_clock(monkeypatch):
    def set_to(hours):
        moment = START + hours * HOUR
        monkeypatch.setattr(clock, "now", lambda: int(moment.timestamp()) * 10**6)

    return set_to


def test_retention_says_what_it_drops_and_a_dry_run_drops_nothing(fill, sketchmill):
    store = fill(hourly(0, 240))
    version = Snapshot.open(store.location).table.next_version
    days = "72 records of 3 days, from 2026-03-01 through 2026-03-03"
    dry = sketchmill("compact", store.location, "--keep", "7d", "--dry-run", "--grace-hours", 0)
    assert f"would drop {days}" in dry.stderr
    assert Snapshot.open(store.location).table.next_version == version
    done = store.compact(keep="7d")
    assert done.warnings == [f"Dropped {days}."]
    for [row] in (dry.rows(), done.rows):
        assert (row["records_dropped"], row["dropped_to"]) == (72, "2026-03-04T00:00:00+00:00")
    assert (estimates(store.query()), store.verify().rows) == ([168], [])


@pytest.mark.parametrize(("keep", "hint"), [("12m", "12mo"), ("23h", "1d"), ("30s", "1d")])
def test_keeping_less_than_a_day_is_refused(fill, sketchmill, keep, hint):
    store = fill(hourly(0, 72))
    assert hint in sketchmill("compact", store.location, "--keep", keep, exit_code=2).stderr
    assert estimates(store.query()) == [72]


def test_a_line_from_the_future_moves_neither_retention_nor_the_last_day(fill, set_clock):
    set_clock(24 * 300)
    store = fill([*hourly(0, 240), at(START.replace(year=2099))])
    assert "dated in the future" in store.compact(keep="30d").warnings[0]
    assert (estimates(store.query()), estimates(store.query(last="1d"))) == ([241], [24])
    assert estimates(store.query(rolling="2h", measure="count")) == [1, *[2] * 239, 1, 1]
    assert store.compact(keep="2d").rows[0]["records_dropped"] == 192


def test_a_wrong_date_in_the_past_moves_neither_retention_nor_the_last_day(fill, set_clock):
    set_clock(24 * 300)
    store = fill([*hourly(0, 240), at(START + 24 * 200 * HOUR)])
    assert "1 record dated 2026-09-17 or later" in store.compact(keep="30d").warnings[0]
    last = store.query(last="1d")
    assert (estimates(store.query()), estimates(last)) == ([241], [24])
    assert "over a month after all others" in last.warnings[0]
    # A log that resumes after a pause soon has too many records to be passed over.
    fill(hourly(24 * 200 + 1, 24 * 200 + 12))
    assert estimates(store.query(last="1d")) == [12]


def test_inspect_describes_a_store(fill, set_clock, sketchmill):
    set_clock(100)
    fill(hourly(0, 30), where="status<500")
    store = fill(hourly(30, 50))
    done = sketchmill("inspect", store.location)
    [row] = done.rows("store")
    assert row.items() >= {
        "window_length": "1h", "by": ["status"], "where": ["status<500"], "records": 50,
        "start": "2026-03-01T00:00:00+00:00", "end": "2026-03-03T02:00:00+00:00",
        "last_run": "2026-03-05T04:00:00+00:00", "last_run_records": 20, "owed_files": 0,
    }.items()  # fmt: skip
    assert [each["name"] for each in done.rows("stored")] == ["top:path", "stats:bytes"]
    assert "top:path" in sketchmill("inspect", store.location, json=False).stdout


def cut(path):
    os.truncate(path, 100)


def flip(path):
    data = bytearray(path.read_bytes())
    data[60:100] = bytes(each ^ 1 for each in data[60:100])
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [cut, flip, os.remove])
@pytest.mark.parametrize("kinds", [["month"], ["day"], ["day", "month"]])
def test_damaged_roll_ups_are_named_and_rebuilt(fill, sketchmill, tmp_path, damage, kinds):
    store = fill(hourly(0, 50))
    before = [store.query().rows, store.query(window="1d").rows]
    paths = [min((tmp_path / "store" / f"kind={kind}").iterdir()) for kind in kinds]
    for path in paths:
        damage(path)
    found = sketchmill("verify", store.location, exit_code=3).rows()
    assert [(tmp_path / "store" / row["file"], row["status"]) for row in found] == [
        (path, "repairable") for path in paths
    ]
    repaired = sketchmill("verify", store.location, "--repair").rows()
    assert [row["status"] for row in repaired] == ["repaired"] * len(kinds)
    assert [store.query().rows, store.query(window="1d").rows, store.verify().rows] == [*before, []]
    assert estimates(fill(hourly(50, 60)).query()) == [60]


def test_a_query_of_a_damaged_file_points_to_verify(fill, sketchmill, tmp_path):
    store = fill(hourly(0, 5))
    cut(path := next((tmp_path / "store" / "kind=month").iterdir()))
    said = sketchmill("query", store.location, exit_code=1).stderr
    assert (path.name in said, "--repair" in said) == (True, True)
    cut(next((tmp_path / "store" / "kind=day").iterdir()))
    [row] = sketchmill("inspect", store.location, exit_code=3).rows("store")
    assert (row["records"], row["window_length"]) == (None, "1h")


@pytest.mark.parametrize("kind", ["window", "ledger", "state"])
def test_what_cannot_be_derived_is_reported_as_lost(fill, tmp_path, kind):
    store = fill(hourly(0, 50))
    cut(min((tmp_path / "store" / f"kind={kind}").iterdir()))
    cut(min((tmp_path / "store" / "kind=month").iterdir()))
    result = store.verify(repair=True)
    repaired = [] if kind == "state" else [("month", "repaired")]
    assert [(row["kind"], row["status"]) for row in result.rows] == [(kind, "lost"), *repaired]
    assert (result.complete, "backup" in result.warnings[0]) == (False, True)
    if repaired:
        assert estimates(store.query()) == [50]


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"window": "1d", "by": "status"},
        {"last": "1d"},
        {"rolling": "2d"},
        {"from_": "2027-01-01"},
    ],
)
def test_several_stores_answer_as_one_that_has_all_their_lines(fill, keywords):
    first, second = hourly(0, 60), hourly(30, 100, status=404, size=7)
    locations = [fill(first, "a").location, fill(second, "b", MEASURES[::-1]).location]
    together, single = sm.Store(locations), fill(first + second)
    assert together.query(**keywords).rows == single.query(**keywords).rows
    assert together.trending().rows == single.trending().rows != []
    assert together.query().input["records"] == 130


@pytest.mark.parametrize(
    ("definition", "message"),
    [
        ({"window": "1d"}, '--window is "1h" in'),
        ({"timezone": "Europe/Berlin"}, "--timezone is"),
        ({"where": "status=200"}, "--where is"),
        ({"measures": MEASURES[:1]}, "has no stats bytes"),
        ({"measures": [*MEASURES, sm.Distinct("client")]}, "has no distinct client"),
    ],
)
def test_stores_that_differ_are_not_merged(fill, sketchmill, definition, message):
    both = fill(hourly(0, 5), "a").location, fill(hourly(5, 9), "b", **definition).location
    assert message in sketchmill("query", *both, exit_code=2).stderr
    if "measures" in definition:
        assert sketchmill("query", *both, "--measure", "top").items("count") == {None: 9}


@pytest.mark.parametrize("window", ["1h", "1d"])
def test_a_recount_restores_a_lost_day_and_fills_in_an_added_measure(write, tmp_path, window):
    store, log = sm.Store(tmp_path / "store"), write(hourly(0, 72))
    store.ingest(log, MEASURES, window=window)
    store.ingest(log, sm.Distinct("path"), add_measures=True)
    cut(min((tmp_path / "store" / "kind=window").iterdir()))
    assert "`recount_from`" in store.verify().warnings[0]
    store.ingest(log, recount_from="2026-03-01", recount_to="2026-03-03")
    days = store.query(window="1d")
    assert (estimates(days), estimates(days, "distinct")) == ([24] * 3, [3, 3])
    assert ("only 48 of these 72" in days.warnings[0], store.verify().rows) == (True, [])


def test_a_store_is_named_once_and_changed_alone(fill):
    location = fill(hourly(0, 5)).location
    with pytest.raises(sm.UsageError, match="named twice"):
        sm.Store([location, f"{location}/../store/"]).query()
    with pytest.raises(sm.UsageError, match="one store"):
        sm.Store([location, "other"]).compact()


@pytest.mark.parametrize("is_compacted", [False, True])
def test_an_added_measure_says_what_it_covers(fill, sketchmill, write, is_compacted):
    store = fill(hourly(0, 30))
    adding = ["--store", store.location, "--distinct", "path", "--add-measures"]
    sketchmill("summarize", write([], "empty.log"), *adding)
    # The command from before the addition keeps working, and so does the one that added it.
    store.ingest(write(hourly(30, 50), "more.log"), MEASURES, window="1h", by="status")
    sketchmill("summarize", write(hourly(50, 60), "last.log"), *adding)
    if is_compacted:
        store.compact()
    days = store.query(window="1d", fail_if="distinct(path) < 3")
    assert (estimates(days), estimates(days, "distinct")) == ([24, 24, 12], [3, 3])
    assert days.warnings == [
        "distinct:path was added to the store later, and covers only 30 of these 60 records; "
        "it is complete from 2026-03-02T06:00:00+00:00."
    ]
    assert store.query(from_="2026-03-02T06:00").warnings == []
    assert store.query(measure="top").warnings == store.verify().rows == []
    assert [row["records"] for row in store.export(window="1d").rows] == [18, 12]
    assert [row.get("added_later") for row in store.inspect().rows] == [None, False, False, True]


@pytest.mark.parametrize(
    ("measure", "keywords", "message"),
    [
        (None, {}, "needs the measures"),
        (sm.Top("pth"), {}, 'did you mean "path"'),
        (sm.Majority("path"), {}, "second pass"),
        (sm.Top("agent"), {"window": "1d"}, "changes only the measures"),
    ],
)
def test_a_wrong_addition_changes_nothing(fill, write, measure, keywords, message):
    store = fill(hourly(0, 5))
    with pytest.raises(sm.UsageError, match=message):
        store.ingest(write(hourly(5, 9)), measure, add_measures=True, **keywords)
    assert len(store.inspect().rows) == 3


def alerted_hours(result):
    return [alert.split(", ")[1][8:13] for alert in result.alerts]


def test_an_alert_sees_empty_windows(fill, sketchmill, set_clock):
    set_clock(1000)
    store = fill(hourly(0, 10) + hourly(13, 24))
    options = ["--last", "1d", "--window", "1h", "--fail-if", "count < 1"]
    assert len(sketchmill("query", store.location, *options, exit_code=4).rows("count")) == 21
    for test in ("count < 1", "sum(bytes) = 0"):
        assert alerted_hours(store.query(window="1h", fail_if=test)) == ["01T10", "01T11", "01T12"]
    assert store.query(window="1h", fail_if="mean(bytes) < 1").alerts == []
    rolled = store.query(rolling="3h", to="2026-03-02T04:00", fail_if="count < 1")
    assert alerted_hours(rolled) == ["01T12", "02T02", "02T03"]
    assert rolled.rows == store.query(rolling="3h", to="2026-03-02T04:00").rows
    assert len(store.query(from_="2020-01-01", window="1h", fail_if="count < 1").alerts) == 1001


def test_an_alert_sees_a_group_that_falls_silent(fill):
    store = fill(hourly(0, 48) + hourly(0, 24, status=404))
    assert store.query(window="1d", by="status", fail_if="count < 1").alerts == [
        "Alert: count < 1, 2026-03-02T00:00:00+00:00, status=404: it is 0."
    ]
    assert store.query(from_="2026-04-01", by="status", fail_if="count < 1").alerts != []


def test_an_alert_notices_that_the_logs_have_stopped(fill, set_clock):
    store, watch = fill(hourly(0, 24)), {"from_": "now-3h", "window": "1h", "fail_if": "count < 1"}
    set_clock(24.5)
    assert store.query(**watch).alerts == store.query(**watch, to="now").alerts == []
    set_clock(26.5)
    assert alerted_hours(store.query(**watch)) == ["02T00", "02T01"]


def test_relative_times_in_a_query_and_in_a_direct_run(fill, write, set_clock, sketchmill):
    store, log = fill(hourly(0, 72)), write(hourly(0, 72))
    set_clock(50.5)
    options = ["--from", "now-1d", "--to", "now"]
    assert sketchmill("stats", log, "--field", "bytes", *options).items("count") == {None: 24}
    done = sketchmill("query", store.location, *options)
    assert done.items("count") == {None: 25}
    assert "from 2026-03-02T02:00:00+00:00 to 2026-03-03T03:00:00+00:00" in done.stderr
    assert "now-2h" in sketchmill("query", store.location, "--to", "now-2x", exit_code=2).stderr


def test_a_day_ago_is_the_same_time_on_the_zones_clock(write, set_clock):
    set_clock(28 * 24 + 12)  # In Berlin, the last day had 23 hours.
    log = write(hourly(27 * 24, 29 * 24))
    for start, hours in (("now-1d", 23), ("now - 24h", 24), ("now-1500m", 25)):
        result = sm.stats(log, field="bytes", from_=start, to="now", timezone="Europe/Berlin")
        assert estimates(result) == [hours]


def test_a_definition_does_not_drift(write, set_clock, tmp_path):
    store = sm.Store(tmp_path / "store")
    with pytest.raises(sm.UsageError, match="would leave out all later records"):
        store.ingest(write(hourly(0, 48)), to="now")
    for hours in (48, 200):
        set_clock(hours)
        store.ingest(write(hourly(0, hours)), MEASURES, window="1h", from_="now-1d")
    assert estimates(store.query()) == [176]
    assert store.inspect().rows[0]["from"] == "2026-03-02T00:00:00+00:00"
    with pytest.raises(sm.UsageError, match="another definition"):
        store.ingest(write(hourly(0, 200)), from_="now-2d")


def test_a_report_states_its_filters(fill, tmp_path):
    store = fill(hourly(0, 50), where="method=GET")
    store.query(where="status>=150", from_="2026-03-02", output=tmp_path / "report.html")
    stated = (tmp_path / "report.html").read_text().split("Filters</dt> <dd>")[1].split("<")[0]
    assert html.unescape(stated) == "method=GET, status>=150, from 2026-03-02T00:00:00+00:00"
