"""The new, returning and lost values of a store are those of exact sets."""

import random
from datetime import date, timedelta

import pytest

import sketchmill as sm

FIRST = date(2026, 3, 2)  # This is a Monday.
RANDOM = random.Random(5)
# The third week has no records, and the last has only three days.
VISITS = [
    (day, f"u{RANDOM.randrange(40 + 4 * day)}", RANDOM.choice("ab"))
    for day in [*range(14), *range(21, 31)]
    for _ in range(12)
]


def fill(folder, visits, measure=None, **options):
    folder.mkdir()
    lines = (f"{FIRST + timedelta(day)}T12:00:00Z,{user},{site}\n" for day, user, site in visits)
    (folder / "log.csv").write_text("time,user,site\n" + "".join(lines))
    store = sm.Store(folder / "store")
    options = {"window": "1d", "by": "site"} | options
    store.ingest(folder / "log.csv", measure or sm.Distinct("user"), **options)
    return store


def users(start, end, sites="ab", visits=VISITS):
    return {user for day, user, site in visits if start <= day < end and site in sites}


def sizes(before, after):
    return {
        "new": len(after - before),
        "returning": len(after & before),
        "lost": len(before - after),
    }


def by_day(result):
    found = {}
    for row in result.rows:
        day = row["window"] and (date.fromisoformat(row["window"][:10]) - FIRST).days
        found.setdefault((day, *row["group"].values()), {})[row["item"]] = row["estimate"]
    return found


@pytest.fixture(scope="module", params=["hll", "theta"])
def store(request, tmp_path_factory):
    measure = sm.Distinct("user", method=request.param)
    return fill(tmp_path_factory.mktemp("overlap") / "all", VISITS, measure)


def test_each_week_is_compared_with_the_one_before(store):
    result = store.overlap(window="1w")
    assert by_day(result) == {
        (day,): sizes(users(day - 7, day), users(day, day + 7)) for day in range(0, 35, 7)
    }
    assert {row["window"][:10] for row in result.rows if row["partial"]} == {"2026-03-30"}
    assert "in the window before" in result.warnings[0]
    assert "baseline of 2026-03-02T00:00:00+00:00 and 1 more" in result.warnings[1]
    one_week = store.overlap(from_="2026-03-09", to="2026-03-16").rows
    assert store.overlap(from_="2026-03-09", to="2026-03-16", window="1w").rows == one_week


def test_a_baseline_that_grows_and_one_that_is_fixed(store):
    growing = store.overlap(window="1w", baseline_from="2026-03-04", from_="2026-03-09", by="site")
    assert by_day(growing) == {
        (day, site): sizes(users(2, day, site), users(day, day + 7, site))
        for day in (7, 21, 28)
        for site in "ab"
    }
    fixed = store.overlap(window="1w", baseline_to="2026-03-09", from_="2026-03-11", where="site=a")
    assert by_day(fixed) == {
        (day,): sizes(users(0, 7, "a"), users(max(day, 9), day + 7, "a")) for day in (7, 21, 28)
    }
    assert [row["partial"] for row in fixed.rows[::3]] == [True, False, True]


def test_a_range_without_records_has_no_windows(store):
    for keywords in ({}, {"baseline_from": "2026-03-02"}, {"baseline_to": "2026-03-09"}):
        assert store.overlap(window="1w", from_="2027-01-01", **keywords).rows == []


def test_two_stores(store, tmp_path):
    method = store.query().rows[1]["method"]
    visits = [(day, f"u{3 * day + n}", "a") for day in range(14) for n in range(9)]
    other = fill(tmp_path / "other", visits, sm.Distinct("user", method=method, error=0.005))
    assert by_day(store.overlap(baseline_store=other)) == {
        (None,): sizes(users(0, 99, visits=visits), users(0, 99))
    }
    weekly = store.overlap(baseline_store=other.location, window="1w", to="2026-03-16")
    assert by_day(weekly) == {
        (day,): sizes(users(day, day + 7, visits=visits), users(day, day + 7)) for day in (0, 7)
    }
    shifted = store.overlap(baseline_store=other, from_="2026-03-23", baseline_from="2026-03-09")
    assert by_day(shifted) == {(21,): sizes(users(7, 99, visits=visits), users(21, 99))}


@pytest.mark.parametrize(
    ("measure", "options", "keywords", "message"),
    [
        (sm.Distinct("user", seed=1), {}, {}, "cannot be compared: user is in .*seed=1"),
        (sm.Distinct("user", method="kmv"), {}, {}, "cannot be compared: .*KMinimumValues"),
        (sm.Distinct("site"), {}, {}, "has no distinct:user"),
        (None, {"window": "1w"}, {"from_": "2026-03-04"}, "cuts a stored window of 1w"),
        (None, {}, {"window": "1w", "baseline_from": "2026-03-02"}, "no other baseline"),
    ],
)
def test_stores_that_cannot_be_compared(tmp_path, measure, options, keywords, message):
    ours = fill(tmp_path / "ours", VISITS[:40])
    other = fill(tmp_path / "other", VISITS[:40], measure, **options)
    with pytest.raises(sm.UsageError, match=message):
        ours.overlap(baseline_store=other, **keywords)


@pytest.mark.parametrize("method", ["hll", "kmv", "fm"])
def test_large_sets_lie_within_the_bounds(tmp_path, method):
    starts = (0, 5000, 5100, 30000)
    visits = [(day, f"u{n}", "a") for day, at in enumerate(starts) for n in range(at, at + 9000)]
    store = fill(tmp_path / "large", visits, sm.Distinct("user", method=method))
    result = store.overlap(window="1d")
    assert len(result.rows) == 12
    for index, row in enumerate(result.rows):
        sets = (users(day, day + 1, visits=visits) for day in (index // 3 - 1, index // 3))
        assert row["lower"] <= sizes(*sets)[row["item"]] <= row["upper"] <= row["lower"] + 4000
    assert "derived from the sizes" in result.warnings[-1]
