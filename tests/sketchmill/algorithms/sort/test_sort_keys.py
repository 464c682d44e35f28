import json
import random
from decimal import Decimal

import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

import sketchmill as sm


@pytest.fixture
def run(tmp_path):
    def sort(source, name="in.txt", **options):
        if isinstance(source, str):
            (tmp_path / name).write_text(source)
            source = tmp_path / name
        result = sm.sort(
            source, output=tmp_path / "out", single_file=True, overwrite=True, **options
        )
        return (tmp_path / "out").read_text().splitlines(), result.warnings

    return sort


def test_two_keys_on_the_command_line(sketchmill, tmp_path):
    (source := tmp_path / "a.csv").write_text("order,item\nB,x\nA,y\nA,x\nB,y\nA,x\n")
    keys, out = ["--key", "order", "--key", "item"], tmp_path / "out"
    sketchmill("sort", source, *keys, "--unique", "--output", out, "--single-file")
    assert out.read_text().split() == ["order,item", "A,x", "A,y", "B,x", "B,y"]


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    "keys", [["s", "n:number:desc"], ["s:desc", "n:number"], ["n:number:desc", "at:time", "s:desc"]]
)
def test_keys_match_a_stable_sort_with_missing_values_last(run, keys, reverse):
    draw = random.Random(1)
    texts = [None, "a", "ab", "a\0", "a\1", "a\0b", "é", "b"]
    numbers = [None, -10, -1.5, 0, 9, 10, 10**20, 10**20 + 1, -(10**20), -(10**20) - 1]
    rows = [
        {"s": draw.choice(texts), "n": draw.choice(numbers), "id": index}
        | {"at": f"2026-03-0{draw.randint(1, 3)}T00:00:00Z"}
        for index in range(600)
    ]
    text = "".join(json.dumps(row) + "\n" for row in rows)
    lines, _ = run(text, "in.jsonl", key=keys, reverse=reverse, split_size=9000, memory="16K")
    for key in reversed(keys):
        name, descends = key.split(":")[0], key.endswith(":desc") != reverse
        present = [row for row in rows if row[name] is not None]
        missing = [row for row in rows if row[name] is None]
        rows = sorted(present, key=lambda row: row[name], reverse=descends) + missing
    assert list(map(json.loads, lines)) == rows


def test_numbers_of_any_length_sort_exactly(run):
    draw = random.Random(2)
    texts = ["0", "-0", "0.0", "1e3", "1000", "1000.000000000000000000", "5e-324", "1.7e308"]
    texts += [f"8901410321111851072{last}" for last in (2, 1, 0)]
    for _ in range(4000):
        stem = draw.choice(["9" * 22, "1" + "0" * 21, "1234567890123449999999", "5" * 22])
        digits = stem[: draw.randint(1, 22)] + str(draw.randrange(100)) * draw.randrange(2)
        point = draw.randint(1, len(digits))
        ending = draw.choice(["", "", "e-7", "e40", "e-250"])
        texts.append(f"{draw.choice(['', '-'])}{digits[:point]}.{digits[point:]}0{ending}")
    text, expected = "\n".join(texts) + "\n", sorted(texts, key=Decimal)
    assert run(text, numeric=True)[0] == expected
    firsts = {}
    for each in expected:
        firsts.setdefault(Decimal(each), each)
    assert run(text, numeric=True, unique=True)[0] == list(firsts.values())


def test_durations_sort_by_their_value(run):
    lines, _ = run("1m30s\n2s\n90s\n1500ms\n", numeric=True, unique=True)
    assert lines == ["1500ms", "2s", "1m30s"]


AUTUMN = 1_792_888_200  # In Berlin it is 02:30, half an hour before the clocks go back.


@pytest.mark.parametrize(
    ("name", "ascending"),
    [
        ("n", pa.array([-5, 9, 10, 100, None])),
        ("n", pa.array([9, 10, 2**64 - 2, 2**64 - 1], pa.uint64())),
        ("n", pa.array([-1e300, 0.3, 0.1 + 0.2, 9.0, 10.0])),
        ("n", pa.array([9, 10, 100]).dictionary_encode()),
        ("n", pa.array([Decimal(9), *(Decimal(f"10.{'0' * 25}{last}") for last in (1, 2))])),
        ("n", pa.array([9, 10, 1000], pa.duration("ms"))),
        ("n", pa.array([b"a", b"\x80", b"\xa0", b"\xff"])),
        ("n", pa.array([AUTUMN, AUTUMN + 2400, None], pa.timestamp("s", "Europe/Berlin"))),
        ("time", pa.array([-1001, -1000, -1, 0, 1, 2, 1000], pa.timestamp("ns", "UTC"))),
    ],
)
def test_a_typed_column_sorts_by_its_type(run, name, ascending):
    ranks = list(range(len(ascending)))
    table = pa.table({name: ascending, "rank": ranks}).take(ranks[::-1])
    assert [json.loads(line)["rank"] for line in run(table, key=name)[0]] == ranks


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.orc.write_table])
def test_files_with_types(run, tmp_path, write):
    write(pa.table({"n": [10, 9, 100, -5]}), path := tmp_path / "table")
    for key, expected in ("n", [-5, 9, 10, 100]), ("n:text", [-5, 10, 100, 9]):
        assert [json.loads(line)["n"] for line in run(path, key=key)[0]] == expected


def test_a_field_whose_name_looks_like_a_direction(run):
    assert run("a:desc,b\n2,x\n1,y\n", "in.csv", key="a:desc")[0] == ["a:desc,b", "1,y", "2,x"]


@pytest.mark.parametrize("split_size", [40, 130, 10**6])
def test_several_keys_keep_stack_traces(run, split_size):
    trace = "java.lang.Error: no\n\tat a.B.c(B.java:1)\n"
    records = [
        f"2026-03-01T10:{minute:02}:00Z {level} event\n" + trace * (minute % 3)
        for minute, level in enumerate(["INFO", "ERROR"] * 6)
    ]
    lines, _ = run("".join(records), key=["level", "time:desc"], split_size=split_size)
    assert lines == "".join(records[::-2] + records[-2::-2]).splitlines()
    assert "stack trace" in run("".join(records))[1][0]


def test_csv_sorted_as_lines_gets_a_notice(run):
    text = "name,n\nb,1\na,2\n"
    lines, [warning] = run(text, "in.csv")
    assert lines == sorted(text.split())
    assert "in.csv looks like CSV" in warning
    assert not run(text, "in.csv", format="lines")[1]
    assert not run(text, "in.csv", key="name")[1]
    assert not run("pear\napple\n")[1]
