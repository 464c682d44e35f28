"""This module parses logs and finds visits with DuckDB, which shares no code with the jobs."""

import duckdb

_REQUESTS = r"""
create table requests as
select row_number() over () as position, part.client, part.path,
    nullif(nullif(part.agent, '-'), '') as agent, part.status::int as status,
    try_cast(part.latency as double) as latency, try_cast(part.bytes as int) as bytes,
    strptime(part.time, '%d/%b/%Y:%H:%M:%S +0000') as time
from (
    select regexp_extract(
        unnest(string_split(trim(content, chr(10)), chr(10))),
        '^(\S+) \S+ \S+ \[(.*?)\] "\S+ ([^ ?]*).*?" (\d+) (\S+) ".*?" (?:"([^"]*)")? ?(.*)',
        ['client', 'time', 'path', 'status', 'bytes', 'agent', 'latency']
    ) as part from read_text($1)
)
"""
_VISITS = """
create table views as
with marked as (
    select *, coalesce(time - lag(time) over visitor > interval 30 minute, true) as begins
    from requests
    where lower(string_split(path, '.')[-1]) not in (
        'css', 'js', 'png', 'jpg', 'jpeg', 'gif', 'ico', 'svg', 'ttf', 'woff', 'eot', 'swf'
    )
    window visitor as (partition by client, agent order by time, position)
), numbered as (
    select *, sum(begins::int) over (order by client, agent, time, position) as visit from marked
)
select *, lead(path) over steps as next, epoch(lead(time) over steps - time) as stay
from numbered window steps as (partition by visit order by time, position);

create table visits as
select any_value(client) as client, any_value(agent) as agent, min(time) as start,
    epoch(max(time) - min(time)) as seconds, list(path order by time, position) as pages
from views group by visit
"""


def database_of(log):
    database = duckdb.connect(config={"threads": 1})
    database.execute(_REQUESTS, [str(log)]).fetchall()
    database.execute(_VISITS).fetchall()
    return database


def check_visits(rows, database):
    """Check the rows of a clickstream run with -q 0.5,0.75 and a sample of every visit."""

    def found(measure, field=None):
        own = [row for row in rows if (row["measure"], row["field"]) == (measure, field)]
        return [(row["item"], row["estimate"]) for row in own]

    totals = """select count(*), count(distinct (client, agent)), sum(len(pages)),
        sum(len(pages) = 1), avg((len(pages) = 1)::int) from visits"""
    assert tuple(dict(found("visits")).values()) == database.sql(totals).fetchall()[0]
    for field, source in [
        ("entry", "pages[1] from visits"),
        ("exit", "pages[-1] from visits"),
        ("transition", "path || ' -> ' || next from views where next is not null"),
    ]:
        query = f"select *, count(*) from (select {source}) group by 1 order by 2 desc, 1 limit 10"
        assert found("top", field) == database.sql(query).fetchall()
    for field, value, table in [
        ("time_on_page", "stay", "views"),
        ("visit_seconds", "seconds", "visits"),
        ("visit_views", "len(pages)", "visits"),
    ]:
        query = f"select quantile_disc({value}, [0.5, 0.75]) from {table}"
        assert [*dict(found("percentiles", field)).values()] == database.sql(query).fetchall()[0][0]
    sample = [row for row in rows if row["measure"] == "sample"]
    assert sorted(map(as_tuple, sample)) == sorted(all_visits(database))


def as_tuple(row):
    return row["visitor"], row["start"], row["seconds"], row["pages"]


def all_visits(database):
    return database.sql(
        "select concat_ws(' ', client, agent), strftime(start, '%Y-%m-%dT%H:%M:%S+00:00'), "
        "seconds, pages from visits"
    ).fetchall()
