import json

import pytest

import sketchmill as sm
from sketchmill.input import conditions
from tests.logs import line

LINES = [
    line(client="a", path="/api/x", status=200, tail=" 0.500"),
    line(client="b", path="/api/y.css", status=404, time="01/Mar/2026:11:00:00 +0000", tail=" 2.0"),
    line(client="c", path="/a,b", status=503, time="02/Mar/2026:00:00:00 +0000"),
]


@pytest.mark.parametrize(
    ("options", "clients"),
    [
        *(
            (["--where", condition], clients)
            for condition, clients in {
                "status>=500": "c", "status < 404": "a", "status=404": "b", "status!=404": "ac",
                "status in 200,503": "ac", "status not in (200, 503)": "b", "path in '/a,b'": "c",
                "path^=/api": "ab", "path!^=/api": "c", "path$=.css": "b", "path~^/api/.$": "a",
                "path !~ (?i)API": "c", "latency=0.5": "a", "latency>0": "ab", "latency=": "c",
                "latency!=": "ab", "user!=ann": "abc", "client>'a'": "bc",
                "time>=2026-03-01T11:00": "bc", "path=__import__('os')": "",
            }.items()
        ),
        (["--where", "path^=/api", "--where", "status>200"], "b"),
        (["--from", "2026-03-01T11:00Z", "--to", "2026-03-02"], "b"),
        (["--to", "2026-03-02", "--timezone", "America/New_York"], "abc"),
    ],
)  # fmt: skip
def test_a_condition_keeps_the_right_records(sketchmill, write, options, clients):
    done = sketchmill("top", write(LINES), "--field", "client", *options)
    assert "".join(done.items("top")) == clients
    assert (done.input["parsed"], done.items("count")) == (3, {None: len(clients)})


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("status", "not a comparison"),
        ("status>", "no value"),
        ("status>=5xx", "neither a number"),
        ("path~(", "RE2"),
        ("status=200 and path=/a", '--where condition "status=200 and path=/a" has several'),
        ("staus=200", 'did you mean "status"'),
    ],
)
def test_a_wrong_condition_is_a_usage_error(sketchmill, write, condition, message):
    assert (
        message in sketchmill("summarize", write(LINES), "--where", condition, exit_code=2).stderr
    )


JOINED = [
    "method != 'GET' and method != 'HEAD'", 'method != "GET" AND method != "HEAD"',
    "method != GET and method != HEAD", """method!='GET' Or method!="HEAD\"""",
    "method='GET'&&status=200", "method='GET'||method='HEAD'", "user=a&&user=b", "path~a||path~b",
    "method='GET'and status=200", "method='GET' or 'HEAD'", "method='GET', status='200'",
    "method=='GET' & user=='a'", "user=a | user=b", "user=a and not status=200",
    "user=a and(status=200)", "user=a\nand\nstatus=200", "user= or status=200",
    "user=a and path^=/api", "user=a or status not in 1,2", "user in (a) or status in(200)",
    "method in 'GET',HEAD and status=200", "method in ('GET') and user in ('a','b')",
    "user>'a' and user<'c'", "user='it's' and status=200", "user=a and unit price>5",
    "user=a and unit price=5", "user~a and 'unit price'=5", "user=a and path is not null",
    "user=a and path like '/a%'", "user='a and status=200",
]  # fmt: skip


@pytest.mark.parametrize("text", JOINED)
def test_joined_tests_are_refused_wherever_a_test_is_taken(write, text):
    log = write(LINES)
    for keywords in (
        {"where": text},
        {"measures": sm.Rate(text)},
        {"by": "path", "order_by": f"rate({text})"},
    ):
        with pytest.raises(sm.UsageError, match=r"has several comparisons|write an expression"):
            sm.summarize(log, **keywords)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ("message~in and out", "logged in and out"),
        ("message=War and Peace", "War and Peace"),
        ("message='a=1 and b=2'", "a=1 and b=2"),
        ("""message="'a' or b='c'\"""", "'a' or b='c'"),
        ("message='it's black or white'", "it's black or white"),
        ("message in 'x', 'a and b=2'", "a and b=2"),
        ("message~failed and retry count=3", "failed and retry count=3"),
        ("message~x | y=1", "so y=1"),
        ("message=a=1; b=2", "a=1; b=2"),
        ("message=make && make install", "make && make install"),
        ("message~^sand color=red", "sand color=red"),
    ],
)
def test_a_value_with_a_joining_word_stays_one_value(write, test, message):
    log = write([json.dumps({"message": each}) for each in (message, "other")], "app.jsonl")
    assert [row["item"] for row in sm.top(log, field="message", where=test).rows[1:]] == [message]


@pytest.mark.parametrize(
    "expression", ["rate(user=a) / rate(user=b)", "rate(user=a) > 1% or rate(user=b)"]
)
def test_joined_expressions_are_refused(write, tmp_path, expression):
    store = sm.Store(tmp_path / "store")
    store.ingest(log := write(LINES), sm.Rate("user=a"))
    with pytest.raises(sm.UsageError, match="write an expression"):
        sm.summarize(log, by="path", order_by=expression)
    with pytest.raises(sm.UsageError, match="each further test separately"):
        store.query(fail_if=f"{expression} > 1%")


def test_a_store_that_saved_joined_tests_goes_on(write, tmp_path, monkeypatch):
    store, text = sm.Store(tmp_path / "store"), JOINED[0]
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(conditions, "_has_further_test", lambda *_: False)
        store.ingest(write(LINES[:1]), sm.Rate(text), where=text)
    assert any(f'made with the test "{text}"' in w for w in store.ingest(write(LINES[:2])).warnings)
    store.ingest(write(LINES), sm.Rate(text), where=text)
    assert [row["estimate"] for row in store.query().rows] == [3, 1]
