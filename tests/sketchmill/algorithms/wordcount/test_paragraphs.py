import gzip
import random
import re
from collections import Counter

import pytest

import sketchmill as sm
from tests import texts


def counts(source, **options):
    result = sm.wordcount(source, k=10_000, **options)
    rows = [row for row in result.rows if row["measure"] == "wordcount"]
    return {row["item"]: row["estimate"] for row in rows}, result


def wrapped(lines):
    draw = random.Random(3)
    words = ["a", "B", "c", "é", "long" * 5]
    odd = ["", " \t", "\r", "--", "* * *"]
    return "\n".join(
        draw.choice(odd)
        if draw.random() < 0.25
        else " ".join(draw.choices(words, k=draw.randint(1, 4)))
        for _ in range(lines)
    )


def truth(text, ngram):
    paragraphs = re.split(r"\n[ \t\r]*\n", text)
    return Counter(" ".join(r) for each in paragraphs for r in texts.runs(texts.words(each), ngram))


@pytest.mark.parametrize("ngram", [1, 2, 5])
@pytest.mark.parametrize("split_size", [7, 100, None])
def test_runs_cross_lines_at_any_split_size(tmp_path, ngram, split_size):
    (path := tmp_path / "a.txt").write_bytes((text := wrapped(80)).encode())
    found, result = counts(path, ngram=ngram, paragraphs=True, split_size=split_size)
    assert found == truth(text, ngram)
    assert result.rows[0]["estimate"] == sum(bool(line.strip()) for line in text.split("\n"))


@pytest.mark.parametrize("approximate", [False, True])
def test_runs_cross_batches_but_not_files(tmp_path, approximate):
    text = "\n".join([wrapped(500)] * 140)
    (tmp_path / "a.txt").write_bytes(text.encode())
    (tmp_path / "b.txt.gz").write_bytes(gzip.compress(b"x y\nz"))
    found, _ = counts(tmp_path, ngram=3, paragraphs=True, approximate=approximate)
    assert found == truth(text + "\n\nx y z", 3)


def test_records_have_no_paragraphs(tmp_path):
    (path := tmp_path / "a.jsonl").write_text('{"text": "a b"}\n')
    with pytest.raises(sm.UsageError, match="plain text"):
        sm.wordcount(path, field="text", paragraphs=True)


@pytest.mark.parametrize("approximate", [False, True])
def test_scripts_without_spaces_get_a_notice(tmp_path, approximate):
    (path := tmp_path / "a.txt").write_text("今天天气很好 ok สวัสดีครับ\n")
    assert counts(path, approximate=approximate)[1].warnings[0].startswith("2 of the 3 ")
    path.write_text("हिन्दी 한국어 café\n")
    assert not counts(path, approximate=approximate)[1].warnings
