import pytest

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
