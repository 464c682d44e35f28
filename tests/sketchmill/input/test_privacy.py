"""With `anonymize`, no job shows an address, an email address or a user's name."""

import ipaddress
import json
import pickle
import random

import pyarrow as pa
import pyarrow.parquet as parquet
import pytest

import sketchmill as sm
from sketches._core.columns.spans import Spans
from sketchmill.input.personal_values import is_user_field, masked_text
from sketchmill.input.values.masking import masked
from tests.logs import line
from tests.personal import AGENT, CLIENTS, found_in, personal_lines

MASKED = {
    "from 192.0.2.77:443, 198.51.100.9.": "from 192.0.2.0/24:443, 198.51.100.0/24.",
    "/ip/192.0.2.77?x=%20192.0.2.77": "/ip/192.0.2.0/24?x=%20192.0.2.0/24",
    "DIRECT/192.0.2.77 host/192.0.2.77": "DIRECT/192.0.2.0/24 host/192.0.2.0/24",
    "[2001:DB8:1:2::9]:80 ::ffff:192.0.2.77": "[2001:db8:1::/48]:80 192.0.2.0/24",
    "peer:2001:db8::7: reset": "peer:2001:db8::/48: reset",
    "ip=2001%3Adb8%3A1%3A2%3A%3A9&a=1": "ip=2001:db8:1::/48&a=1",
    "/u/ann.lee+x@mail.example.co.uk/edit": "/u/<email>/edit",
    "next=%2Fu%2Fann%40example.com%2Fx": "next=%2Fu%2F<email>%2Fx",
    r"a%2540example.com b\u0040example.com \njö@müller.de": r"<email> <email> \n<email>",
    "Bot/1.0 (contact: ops@example.org)": "Bot/1.0 (contact: <email>)",
    "ssh ann@192.0.2.77": "ssh <user>@192.0.2.0/24",
    "ftp://ann:secret@example.com/": "ftp://<user>@example.com/",
    "/login?username=ann&page=2": "/login?username=<user>&page=2",
    'user="Ann Lee" cs-username=ann user: ann': 'user="<user>" cs-username=<user> user: <user>',
    '{"userId":42,"user":{"a":"}"},"uid":null}': '{"userId":"<user>","user":"<user>","uid":null}',
    r'{"log":"{\"user\":\"ann\"}"}': r'{"log":"{\"user\":\"<user>\"}"}',
    "Failed password for invalid user alfred": "Failed password for invalid user <user>",
    "Accepted publickey for ann from pc": "Accepted publickey for <user> from pc",
    "pc - Ann Lee [01/Mar/2026:10:00:00]": "pc - <user> [01/Mar/2026:10:00:00]",
}
HARMLESS = (
    AGENT, "Mozilla/5.0 (rv:1.9.2.13) OPR/99.0.0.1", "v1.2.3.4 1.3.6.1.4.1 999.1.1.1",
    "2026-03-01T10:20:30.123 01/Mar/2026:10:20:30 10:20:30:: aa:bb:cc:dd:ee:ff:00:11",
    "std::vector Face::add", "/logo@2x.png /vue@3.4.1/a.js /@ann Object@1a2b", "10.0.0.0/8",
    "user not found", "user <*> logged in", "user_agent=curl users=5", "pc - - [01/Mar/2026", "",
)  # fmt: skip


@pytest.fixture
def log(write):
    return write(personal_lines())


@pytest.mark.parametrize(
    ("text", "expected"), [*MASKED.items(), *zip(HARMLESS, HARMLESS, strict=True)]
)
def test_text_is_masked_once(text, expected):
    assert masked_text(text) == expected == masked_text(expected)


def test_a_value_is_masked_without_regard_to_its_neighbours():
    generator, samples = random.Random(1), [*MASKED, *HARMLESS]
    texts = []
    for _ in range(3000):
        text = generator.choice(samples) + generator.choice(samples)
        start = generator.randrange(len(text) + 1)
        texts.append(text[start : start + generator.randrange(40)].encode())
    together = masked(Spans.of_values(texts).writable())
    alone = [masked(Spans.of_values([text]).writable()).bytes_at(0) for text in texts]
    assert list(map(together.bytes_at, range(len(texts)))) == alone


@pytest.mark.parametrize("name", ["user", "User-Name", "cs-username", "query.user_id", "usr.email"])
def test_a_key_in_text_and_a_field_are_judged_alike(name):
    assert (is_user_field(name), masked_text(f"{name}=ann")) == (True, f"{name}=<user>")


def test_networks_are_those_of_the_standard_library():
    generator = random.Random(2)
    groups = ([generator.choice([0, 0, 7, 0xABC, 0xFFFF]) for _ in range(8)] for _ in range(300))
    addresses = [ipaddress.ip_address(":".join(f"{x:x}" for x in each)) for each in groups]
    addresses += [ipaddress.ip_address(generator.getrandbits(32)) for _ in range(100)]
    expected = {}
    for address in addresses:
        plain = getattr(address, "ipv4_mapped", None) or address
        network = ipaddress.ip_network((plain, 24 if plain.version == 4 else 48), strict=False)
        with_port = f"{address}:80" if address.version == 4 else f"[{address.exploded}]:80"
        expected |= dict.fromkeys([str(address), with_port], str(network))
    expected |= {"::ffff:192.0.2.77": "192.0.2.0/24", "pc7.example.net": None}
    table = pa.table({"client": list(expected)})
    rows = sm.summarize(table, sm.Distinct("client"), by=["client", "network"]).rows
    assert {row["group"]["client"]: row["group"]["network"] for row in rows} == expected


def test_a_network_follows_trusted_proxies_and_can_be_tested(write):
    log = write([line("10.0.0.1", tail=' "192.0.2.77"'), line("198.51.100.9", tail=' "-"')])
    for test in ("network=192.0.2.0/24", "network in 192.0.0.0/16"):
        result = sm.summarize(log, sm.Top("network"), trusted_proxy="10.0.0.0/8", where=test)
        assert [row["item"] for row in result.rows if row["item"]] == ["192.0.2.0/24"]
    assert (
        sm.summarize(log, sm.Top("path"), where="network in 10.0.0.0/25").rows[0]["estimate"] == 0
    )


FIELDS = ["client", "user", "path", "query", "referrer", "agent", "route", "referrer_host", "bot"]
FIELDS += ["query.mail", "query.to", "query.user", "client+agent", "user+status", "who", "last"]
DERIVED = ["who=path~/u/([^@]+)", r"last=client~(\d+\.\d+)$"]


@pytest.mark.parametrize("exact", [False, True])
def test_no_row_report_or_rejected_line_has_personal_data(log, tmp_path, exact):
    measures = [*(sm.Top(field, k=100) for field in FIELDS), sm.Sample(n=100), sm.Distinct("user")]
    for anonymize in (False, True):
        report, rejects = tmp_path / f"{anonymize}.html", tmp_path / f"{anonymize}.jsonl"
        result = sm.summarize(
            log, measures, derive=DERIVED, exact=exact, output=report, rejects=rejects,
            anonymize=anonymize,
        )  # fmt: skip
        outputs = [json.dumps(result.rows), "\n".join(result.warnings), pickle.dumps(result)]
        outputs += [report.read_bytes(), rejects.read_bytes()]
        assert [bool(found_in(each)) for each in outputs] == [not anonymize] * 5


def test_the_overview_and_its_panels_have_no_personal_data(log, tmp_path):
    sm.summarize(log, anonymize=True, output=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert (found_in(page), "192.0.2.0/24" in page) == ([], True)


@pytest.mark.parametrize("by", [None, "status"])
@pytest.mark.parametrize("method", ["hll", "theta", "fm", "kmv", "exact"])
def test_distinct_counts_see_the_whole_values(log, method, by):
    fields, options = ("client", "user", "client+agent"), {"by": by, "exact": method == "exact"}
    measures = [sm.Distinct(each, method=None if method == "exact" else method) for each in fields]
    raw, anonymous = (
        sm.summarize(log, [*measures, sm.Top("client")], anonymize=each, **options)
        for each in (False, True)
    )
    counts = [[row for row in x.rows if row["measure"] == "distinct"] for x in (raw, anonymous)]
    assert counts[0] == counts[1] != []
    assert found_in(pickle.dumps(anonymous)) == []


def test_groups_are_networks_while_filters_and_countries_see_addresses(log):
    result = sm.summarize(log, sm.Distinct("client"), by="client", anonymize=True)
    counts = {
        x["group"]["client"]: x["estimate"] for x in result.rows if x["measure"] == "distinct"
    }
    assert counts == {"192.0.2.0/24": 2, "2001:db8:1::/48": 1, "18.0.7.0/24": 1, "*.dsl.test": 1}
    rows = sm.summarize(log, sm.Top("country"), where="client=18.0.7.213", anonymize=True).rows
    assert [(row["item"], row["estimate"]) for row in rows] == [(None, 6), ("US", 6)]


def test_visits_are_those_of_whole_visitors(log):
    raw, anonymous = (sm.clickstream(log, anonymize=each).rows for each in (False, True))
    totals = [[row for row in rows if row["measure"] == "visits"] for rows in (raw, anonymous)]
    assert totals[0] == totals[1] != []
    assert (bool(found_in(json.dumps(raw))), found_in(json.dumps(anonymous))) == (True, [])


def test_a_user_in_a_column_is_masked_in_whole_records_and_rejected_ones(write):
    rows = [f"{n},zelda{n},5,{CLIENTS[0]}" for n in range(30)]
    table = write(["n,username,size,ip", *rows, "7,zelda9"], "people.csv")
    result = sm.summarize(table, [sm.Sample(n=30), sm.Stats("size")], anonymize=True)
    records = {row["item"] for row in result.rows if row["measure"] == "sample"}
    assert records == {f"{n},<user>,5,192.0.2.0/24" for n in range(30)}
    assert result.warnings[0].endswith("0,xxxxx0")


def test_read_and_inspect_mask_text_and_typed_columns(log, tmp_path):
    with pytest.warns(sm.InputWarning) as caught:
        rows = sm.read(log, anonymize=True).read_all().to_pylist()
    assert (len(rows), found_in(f"{rows} {caught[0].message}")) == (30, [])
    assert found_in(str(sm.inspect(log, anonymize=True).rows)) == []
    columns = {"user_id": [7], "note": pa.array([CLIENTS[0]]).dictionary_encode(), "size": [5]}
    parquet.write_table(pa.table(columns | {"tags": [["a"]]}), path := tmp_path / "t.parquet")
    assert sm.read(path, fields=list(columns), anonymize=True).read_all().to_pylist() == [
        {"user_id": None, "note": "192.0.2.0/24", "size": 5}
    ]
    with pytest.raises(sm.UsageError, match='cannot mask the field "tags"'):
        sm.read(path, fields=["tags"], anonymize=True).read_all()


def test_words_and_similar_lines_are_masked(log):
    for job in (sm.wordcount, sm.similar):
        assert found_in(str(job(log, anonymize=True).rows)) == []


def test_an_error_that_quotes_the_input_is_masked(write):
    table = write([f"{CLIENTS[0]},zelda@example.com,x"] * 5, "headless.csv")
    with pytest.raises(sm.UsageError) as caught:
        sm.summarize(table, sm.Top("nothing"), header_line=1, anonymize=True)
    assert (found_in(str(caught.value)), "192.0.2.0/24" in str(caught.value)) == ([], True)


def test_what_cannot_be_masked_is_refused(log, tmp_path):
    for call in (
        lambda: sm.sort(log, output=tmp_path / "sorted.log", anonymize=True),
        lambda: sm.similar(log, deduplicated=tmp_path / "copy", anonymize=True),
        lambda: sm.summarize(log, sm.Frequency("client", CLIENTS[:1]), anonymize=True),
        lambda: sm.summarize(pa.table({"user_id": [7]}), sm.Stats("user_id"), anonymize=True),
    ):
        with pytest.raises(sm.UsageError, match="anonymize"):
            call()


def test_the_warning_about_a_renamed_key_is_masked_before_it_is_cut(write):
    before = [json.dumps({"level": "info", "size": 1})] * 3000
    for width in range(40, 200, 11):
        after = [json.dumps({"bytes": 1, "pad": " " * width, "to": "zelda@example.com"})] * 3000
        log = write([*before, *after], "app.jsonl")
        warnings = str(sm.summarize(log, sm.Stats("size"), anonymize=True).warnings)
        assert (found_in(warnings), "first without it" in warnings) == ([], True)


@pytest.mark.spark
def test_spark_masks_files_and_frames_as_the_inline_engine_does(spark, log):
    measures, options = [sm.Distinct("client"), sm.Top("client")], {"by": "user", "anonymize": True}
    expected = sm.summarize(log, measures, engine="inline", **options).rows
    assert sm.summarize(log, measures, spark=spark, engine="spark", **options).rows == expected
    frame = spark.createDataFrame([(each, "zelda") for each in CLIENTS * 6], ["client", "user"])
    assert sm.summarize(frame, measures, **options).rows == expected
