"""The commands of docs/recipes.md, as they are written there, against SQL on the same samples."""

import re
import shlex

import pytest

from tests.logs import ROOT, SAMPLE_LOG
from tests.sketchmill.algorithms.clickstream.visits_in_sql import all_visits, as_tuple, database_of

SECTIONS = (ROOT / "docs" / "recipes.md").read_text().split("\n## ")[1:]
RECIPES = {
    section.partition("\n")[0]: re.findall(r"(?m)^(?:\$ )?sketchmill (.*)", section)
    for section in SECTIONS
}


@pytest.fixture(scope="module")
def database():
    return database_of(SAMPLE_LOG)


@pytest.fixture
def recipe(sketchmill, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    return lambda title: [sketchmill(*shlex.split(line)) for line in RECIPES[title]]


def test_pages_with_most_server_errors(recipe, database):
    [done] = recipe("The pages with the most server errors")
    query = """select path, count(*) from requests where status >= 500
        group by 1 order by 2 desc, 1 limit 3"""
    assert list(done.items("top").items()) == database.sql(query).fetchall()


def test_slowest_endpoints(recipe, database):
    [done] = recipe("The slowest endpoints, and their error rates")
    query = """select regexp_replace(path, '/[0-9]+$', '/{id}'),
            list_sort(list(latency))[ceil(0.95 * count(*))::int],
            count(*) filter (status >= 500) / count(*)
        from requests group by 1 order by 2 desc, 1 limit 5"""
    slow = (row for row in done.rows("percentiles") if row["item"] == "0.95")
    found = [
        (row["group"]["route"], row["estimate"], rate["estimate"])
        for row, rate in zip(slow, done.rows("rate"), strict=True)
    ]
    assert found == database.sql(query).fetchall()


def test_weekly_visitors(recipe, database):
    _, done = recipe("Daily and weekly visitors")
    query = """select day::text, count(distinct client)
        from (select distinct time::date as day from requests)
        join requests on day - time::date between 0 and 6 group by 1 order by 1 desc limit 3"""
    found = {row["window"][:10]: row["estimate"] for row in done.rows("distinct")}
    assert found == dict(database.sql(query).fetchall())


def test_trending_pages(recipe, database):
    _, done = recipe("Trending pages")
    query = """select path, sum(if(time >= '2026-03-08', 1, -1)) from requests
        where time >= '2026-03-06' group by 1"""
    changes, found = dict(database.sql(query).fetchall()), done.items("trending")
    assert found.items() <= changes.items()
    assert sorted(map(abs, found.values())) == sorted(map(abs, changes.values()))[-3:]
    assert next(iter(found)) == "/spring-sale"


def test_sampled_visits(recipe, database):
    [done] = recipe("Sampling visits for an experiment")
    people = [visit for visit in all_visits(database) if "Bot" not in visit[0]]
    sample = list(map(as_tuple, done.rows("sample")))
    assert len([visit for visit in people if visit in sample]) == len(sample) == 100


def test_sensors_that_misbehave(recipe, database):
    [done] = recipe("The sensors that misbehave most")
    query = """select sensor, count(*) from (
            from 'data/sensors.csv' window own as (partition by sensor)
            qualify abs(temperature - avg(temperature) over own)
                > 3 * stddev_pop(temperature) over own
        ) group by 1 order by 2 desc, 1 limit 3"""
    found = [(row["group"]["sensor"], row["outliers"]) for row in done.rows("ranking")]
    assert found == database.sql(query).fetchall()
    assert found[0][0] == "office-2"


def test_congested_roads(recipe, database):
    [done] = recipe("The most congested roads per hour")
    query = """select left(time, 13) as hour, road, sum(delay) as lost
        from read_csv('data/roads.csv', types = {'time': 'text'}) group by 1, 2
        qualify row_number() over (partition by hour order by lost desc, road) <= 3
        order by 1, 3 desc, 2 limit 6"""
    found = [(row["window"][:13], row["item"], row["estimate"]) for row in done.rows("top")]
    assert found == database.sql(query).fetchall()
