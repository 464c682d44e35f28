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
ROUTE = "regexp_replace(path, '/[0-9]+$', '/{id}')"


@pytest.fixture(scope="module")
def database():
    return database_of(SAMPLE_LOG)


@pytest.fixture
def recipe(sketchmill, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    return lambda title, count=None: [
        sketchmill(*shlex.split(line)) for line in RECIPES[title][:count]
    ]


def metrics_of(done, *keys):
    """Return each group's keys and metrics, in the order of the rows."""
    groups = {}
    for row in done.rows("metric"):
        label = row["window"][:10] if row["window"] else None
        key = tuple(label if each == "window" else row["group"][each] for each in keys)
        groups.setdefault(key, []).append(pytest.approx(row["estimate"]))
    return [(*key, *values) for key, values in groups.items()]


def test_monthly_objective(recipe, database):
    _, month, days, alert = recipe("A monthly objective and its budget")
    bad = "avg((status >= 500 or latency >= 0.5)::int)"
    [(share,)] = database.sql(f"select {bad} from requests").fetchall()
    [row] = month.rows()
    assert (row["good"], row["budget"]) == pytest.approx((1 - share, 1 - share / 0.02))
    query = (
        f"select time::date::text, {bad} / 0.02 from requests group by 1 order by 2 desc limit 3"
    )
    assert metrics_of(days, "window") == database.sql(query).fetchall()
    assert alert.exit_code == 0


def test_slowest_endpoints(recipe, database):
    [done] = recipe("Slow and failing endpoints", 1)
    query = f"""select {ROUTE}, list_sort(list(latency))[ceil(0.95 * count(*))::int],
            count(*) filter (status >= 500) / count(*)
        from requests group by 1 having count(*) >= 100 order by 2 desc, 1 limit 5"""
    slow = (row for row in done.rows("percentiles") if row["item"] == "0.95")
    found = [
        (row["group"]["route"], row["estimate"], rate["estimate"])
        for row, rate in zip(slow, done.rows("rate"), strict=True)
    ]
    assert found == database.sql(query).fetchall()


def test_bandwidth(recipe, database):
    routes, clients = recipe("Bandwidth")
    query = f"""select {ROUTE}, sum(bytes), avg(bytes) filter (status = 200),
            sum(bytes) filter (agent like '%Bot%') / sum(bytes)
        from requests group by 1 order by 2 desc limit 3"""
    assert metrics_of(routes, "route") == database.sql(query).fetchall()
    query = "select client, sum(bytes) from requests group by 1 order by 2 desc limit 3"
    assert list(clients.items("top").items()) == database.sql(query).fetchall()


def test_abuse(recipe, database):
    [done] = recipe("Abuse")
    query = """select client, avg((status in (401, 403, 404))::int), count(distinct path)
        from requests group by 1 having count(*) >= 20 order by 2 desc, 1 limit 3"""
    assert [each[:3] for each in metrics_of(done, "client")] == database.sql(query).fetchall()


def test_audience(recipe, database):
    _, weekly, overlap, trending, _ = recipe("Audience")
    views = "(from requests where agent not like '%Bot%' and path not like '/static/%')"
    query = f"""select day::text, count(distinct client)
        from (select distinct time::date as day from requests)
        join {views} on day - time::date between 0 and 6 group by 1 order by 1 desc limit 3"""
    found = {row["window"][:10]: row["estimate"] for row in weekly.rows("distinct")}
    assert found == dict(database.sql(query).fetchall())
    query = f"""select count(*) from (select client from {views} where time < '2026-03-02'
        intersect select client from {views} where time >= '2026-03-02' and time < '2026-03-09')"""
    returning = [row["estimate"] for row in overlap.rows() if row["item"] == "returning"]
    assert [(returning[1],)] == database.sql(query).fetchall()
    query = f"""select path, sum(if(time >= '2026-03-08', 1, -1)) from {views}
        where time >= '2026-03-06' group by 1"""
    changes, found = dict(database.sql(query).fetchall()), trending.items("trending")
    assert found.items() <= changes.items()
    assert sorted(map(abs, found.values())) == sorted(map(abs, changes.values()))[-3:]


def test_a_number_within_a_message(recipe):
    [done] = recipe("A number within a message")
    lines = (ROOT / "data" / "app.log").read_text()
    days = [re.findall(rf"(?m)^2026-03-0{day} .*accepted in (\d+) ms", lines) for day in (8, 9)]
    shares = [sum(int(each) > 80 for each in day) / len(day) for day in days]
    assert [row["estimate"] for row in done.rows("rate")] == pytest.approx(shares)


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
