"""A store remembers how its fields are derived, and never mixes two meanings in silence."""

import shutil
from pathlib import Path

import pytest

import sketchmill as sm
from tests.derived import write_database
from tests.logs import line

SETTINGS = {
    "route": ["/users/me", "/users/{name}"],
    "derive": ["section=path~^/(\\w+)", "digit=path~\\d"],
    "trusted_proxy": ["10.0.0.0/8"],
}
MEASURES = [sm.Top("section"), sm.Top("country"), sm.Distinct(["client", "agent"])]


def proxied(client, path):
    return line("10.0.0.1", path=path, tail=f' "{client}"')


def answers(result):
    return {(row["field"], row["item"]): row["estimate"] for row in result.rows if row["field"]}


@pytest.fixture
def store(write, tmp_path, monkeypatch):
    write_database(tmp_path / "geo", {"8.0.0.0/8": "NZ"})
    monkeypatch.chdir(tmp_path / "geo")
    store, log = sm.Store(tmp_path / "store"), write([proxied("8.0.0.1", "/users/ann")], "1.log")
    store.ingest(log, MEASURES, by="route", geoip="countries.mmdb", **SETTINGS)
    monkeypatch.chdir(tmp_path)
    return store


def test_later_runs_derive_as_the_first_did(store, write):
    store.ingest(write([proxied("8.0.0.2", "/users/bob")], "2.log"))
    log = write([proxied("8.0.0.2", "/users/cy")], "3.log")
    store.ingest(log, MEASURES, by="route", derive="digit = path~\\d", trusted_proxy="10.1.0.0/8")
    result = store.query(by="route", where="route=/users/{name}")
    assert answers(result) == {
        ("section", "users"): 3,
        ("country", "NZ"): 3,
        ("client+agent", None): 2,
    }
    assert store.inspect().rows[0].items() >= (SETTINGS | {"format_version": 3}).items()
    assert store.verify().rows == []
    assert len(store.query(fail_if="distinct(client+agent) > 1").alerts) == 1


@pytest.mark.parametrize("add_measures", [False, True])
def test_another_meaning_is_refused(store, write, tmp_path, add_measures):
    log, measures = write([proxied("8.0.0.2", "/a")]), [sm.Top("path")] if add_measures else None
    others = {
        "route": SETTINGS["route"][::-1],
        "derive": "section=path~.+",
        "trusted_proxy": "10.0.0.0/16",
        "geoip": write_database(tmp_path / "other", {"8.0.0.0/8": "US"}),
    }
    for name, value in others.items():
        with pytest.raises(sm.UsageError, match=f"another definition: `{name}` is"):
            store.ingest(log, measures, add_measures=add_measures, **{name: value})
    assert store.query().input["records"] == 1


def test_an_added_measure_may_bring_the_settings_of_its_field(write, tmp_path):
    golden = Path(__file__).parent / "golden" / "version-1" / "store"
    store = sm.Store(shutil.copytree(golden, tmp_path / "store"))
    log, measures = write([line(path="/users/ann")], "1.log"), [sm.Top("route"), sm.Top("n")]
    with pytest.raises(sm.UsageError, match="`trusted_proxy` is not given in the store"):
        store.ingest(log, measures[:1], add_measures=True, trusted_proxy="10.0.0.0/8")
    store.ingest(log, measures, add_measures=True, route="/users/{name}", derive="n=path~n+")
    store.ingest(write([line(path="/users/nn")], "2.log"))
    found = answers(store.query())
    assert (found["route", "/users/{name}"], found["n", "nn"]) == (2, 2)


def test_a_field_that_came_from_the_input_is_never_derived(write, tmp_path):
    store = sm.Store(tmp_path / "store")
    store.ingest(
        write("path,route\n/a/1,own\n/a/2,own\n", "1.csv"), [sm.Top("route"), sm.Top("path")]
    )
    assert store.inspect().rows[0]["format_version"] == 2
    later = store.ingest(write("path,size\n/a/3,1\n/a/4,2\n", "2.csv"))
    assert 'The field "route" is missing' in later.warnings[0]
    assert [item for field, item in answers(store.query()) if field == "route"] == ["own"]


def test_an_own_field_in_place_of_a_derived_one_is_announced(write, tmp_path):
    store = sm.Store(tmp_path / "store")
    assert store.ingest(write([line()], "1.log"), [sm.Top("route")]).warnings == []
    later = store.ingest(write("path,route\n/a/1,own\n/a/2,own\n", "2.csv"))
    assert 'own field "route"' in later.warnings[0]


def test_stores_that_derive_differently_are_not_read_as_one(store, write, tmp_path):
    sm.Store(tmp_path / "plain").ingest(write([line("8.8.8.8")]), MEASURES[1:], by="route")
    with pytest.raises(sm.UsageError, match="cannot be read as one: `route` is"):
        sm.Store([store.location, tmp_path / "plain"]).query()
