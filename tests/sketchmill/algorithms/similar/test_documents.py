"""These tests are about scripts without spaces, ids that repeat, and the files in rows."""

import json
import random

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchmill as sm
from sketches._core.columns.spans import Spans
from sketchmill.algorithms.similar.shingles import Shingling
from tests import texts

ALPHABETS = {
    "Chinese": [*range(0x4E00, 0x5900), *range(0x20000, 0x20040)],
    "Japanese": [*range(0x3041, 0x3097), *range(0x30A1, 0x30FB), *range(0x4E00, 0x4E40)],
    "Thai": [*range(0x0E01, 0x0E2F), 0x0E31, 0x0E34, 0x0E35],
    "Lao": [*range(0x0E99, 0x0EA0), 0x0E81, 0x0E82, 0x0EB2, 0x0EB4],
    "Khmer": [*range(0x1780, 0x17A3), 0x17B6, 0x17B7],
    "Burmese": [*range(0x1000, 0x1021), 0x102C, 0x102D],
}
UNSPACED = {chr(code) for codes in ALPHABETS.values() for code in codes}


def units(text):
    spaced = (f" {each} " if each in UNSPACED else each for each in " ".join(texts.words(text)))
    return "".join(spaced).split()


def jaccard(first, second):
    a, b = (set(texts.runs(tuple(units(each)), 5)) for each in (first, second))
    return len(a & b) / len(a | b)


def jsonl(write, name, *records):
    return write([json.dumps(record) for record in records], name)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.text("ab é'.한Я一丁あก\u0e31\U00020001", max_size=12), max_size=4))
def test_each_character_of_a_script_without_spaces_is_a_word(given):
    words = Shingling().words(Spans.of_array(pa.array(given, pa.large_string())))
    expected = ["".join(f"{unit} " for unit in units(each)) for each in given]
    assert [words.texts.bytes_at(row).decode() for row in range(len(given))] == expected
    assert words.firsts[-1] == len(words.offsets) - 1 == "".join(expected).count(" ")


@pytest.mark.parametrize("script", [*ALPHABETS, "mixed"])
def test_near_copies_without_spaces_are_found_unasked(script):
    draw, documents = random.Random(1), {}
    letters = [chr(code) for code in ALPHABETS.get(script, ALPHABETS["Chinese"])]
    letters += ["Spark", " 2026 ", "café "] * (200 * (script == "mixed"))
    for number in range(20):
        text = "\uff0c".join("".join(draw.choices(letters, k=12)) for _ in range(28))
        documents |= {f"{number}a": text, f"{number}b": text[:175] + text[176:]}
    table = pa.table({"id": [*documents], "text": [*documents.values()]})
    rows = sm.similar(table, field="text", id_field="id").rows
    expected = {
        (f"{n}a", f"{n}b"): jaccard(documents[f"{n}a"], documents[f"{n}b"]) for n in range(20)
    }
    assert {(row["a"], row["b"]): row["similarity"] for row in rows} == expected


def test_a_query_without_spaces_is_shingled_as_the_documents_are(write):
    text = "".join(map(chr, range(0x4E00, 0x4E80)))
    query = write(text[1:], "query.txt")
    [row] = sm.similar(pa.table({"text": [text]}), field="text", query=query).rows
    assert row["similarity"] == jaccard(text, text[1:])


@pytest.mark.parametrize("search", [{}, {"clusters": True}, {"query": "only"}], ids=str)
def test_ids_that_repeat_get_a_warning_and_rows_name_their_files(write, search):
    a = jsonl(write, "a.jsonl", {"id": 0, "text": "a"}, {"id": "only", "text": "b"}, {"text": "x"})
    b = jsonl(write, "b.jsonl", {"id": 0, "text": "c"}, {"id": 1, "text": "b"}, {"text": "y"})
    found = sm.similar([a, b], field="text", id_field="id", split_size="1k", **search)
    [warning] = found.warnings
    assert 'Found 1 id on more than one record, such as "0"' in warning
    names = [("id", "file")] if "clusters" in search else [("a", "a_file"), ("b", "b_file")]
    files = {row[name]: row[file] for row in found.rows for name, file in names}
    assert files == {"only": str(a), "1": str(b)}
    assert sm.similar(a, field="text", id_field="id", **search).warnings == []


@pytest.mark.parametrize(
    ("name", "content", "field", "is_batch"),
    [
        ("batch.jsonl", '{"text": "one"}\n{"text": "two"}\n', "text", True),
        ("batch.csv", "id,text\n1,one\n2,two\n", "text", True),
        ("batch.txt", "one\ntwo\n", "line", True),
        ("page.txt", "one\ntwo\n", "text", False),
        ("page.txt", "one two\n", "line", False),
    ],
)
def test_a_batch_given_as_the_query_gets_a_warning(write, name, content, field, is_batch):
    found = sm.similar(pa.table({field: ["one"]}), field=field, query=write(content, name))
    assert ["`against`" in warning for warning in found.warnings] == [True] * is_batch
