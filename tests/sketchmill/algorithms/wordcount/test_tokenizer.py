import itertools
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketches._core.columns.spans import Spans
from sketchmill.algorithms.wordcount import tokenizer
from sketchmill.algorithms.wordcount.counting import WordCounter, WordSketcher, WordTotals, add_up
from sketchmill.engines.base import Received
from sketchmill.input.batch import RECORD, Batch
from sketchmill.input.values.text import text_array
from tests import texts

AWKWARD = "aZ9 _-'\u2019\u0301\u0308éÉ\u03a3\u03c3İßẞȺ\u212b\u1100\u1161日\uf900क\u093f²٣𐐀😀\0\n"
AWKWARD += "I\u0307\u00ad\u200b\u200c\ufe0f"


def words_by_text(lines, keep_case=False):
    found = tokenizer.tokenize(Spans.of_array(text_array(lines)), keep_case).texts
    return [found.bytes_at(row).decode().split(" ")[:-1] for row in range(len(lines))]


def batches_of(lines, size=50):
    parts = (lines[start : start + size] for start in range(0, len(lines), size))
    return [Batch(len(part), {RECORD: text_array(part)}) for part in parts]


def zipf_lines(count):
    numbers = np.random.default_rng(1).zipf(1.2, (count, 12)) % 10**6
    return [" ".join(f"w{n}" + "long" * (n % 7) for n in row) for row in numbers]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Don\u2019t 'quote' rock'n'roll dogs' a''b", "don't quote rock'n'roll dogs a b"),
        ("snake_case x-ray 3.14 m²", "snake case x ray 3 14 m"),
        ("CAFE\u0301 café", "café café"),
        ("\u2764\ufe0f \u26a0\ufe0fwarning co\u00adoperate", "warning cooperate"),
        ("\u0130lk I\u0307lk ilk", "ilk ilk ilk"),
        ("می\u200cروم क्\u200dष", "میروم क्ष"),
        ("it\u200e'\u2060s a'\u00ad b\u200bc #\ufe0f\u20e3", "it's a b c"),
        ("ΟΔΟΣ ΣΟΦΟΣ", "οδος σοφος"),
        ("हिन्दी भाषा", "हिन्दी भाषा"),
    ],
)
def test_what_a_word_is(text, expected):
    assert words_by_text([text]) == [expected.split()]


@settings(max_examples=300)
@given(st.lists(st.text(AWKWARD) | st.text(), max_size=5), st.booleans())
def test_any_text_gives_the_words_of_plain_python(lines, keep_case):
    assert words_by_text(lines, keep_case) == [texts.words(line, keep_case) for line in lines]


@pytest.mark.parametrize("keep_case", [False, True])
def test_long_lines_of_mostly_ascii_give_the_words_of_plain_python(keep_case):
    random, lines = np.random.default_rng(2), []
    characters = [*"azAZ09", *" /:@[`{", *AWKWARD]
    for gaps, odd in itertools.product((0.01, 0.2, 0.9), (0, 0.01, 0.1)):
        shares = np.repeat([(1 - gaps) / 6, gaps / 7, odd / len(AWKWARD)], [6, 7, len(AWKWARD)])
        draws = (random.choice(len(shares), size, p=shares / shares.sum()) for size in range(200))
        lines += ["".join(characters[index] for index in draw) for draw in draws]
    assert words_by_text(lines, keep_case) == [texts.words(line, keep_case) for line in lines]


@pytest.mark.parametrize("keep_case", [False, True])
def test_apostrophes_and_latin_letters_at_each_place_in_a_vector(keep_case):
    random = np.random.default_rng(3)
    characters = [*"aZ  ''\u00df\u00e9\u00f7\u00ff\u00de\u00b7\u0137\u0301", *"abcd" * 3]
    lines = ["".join(random.choice(characters, size % 150)) for size in range(3000)]
    assert words_by_text(lines, keep_case) == [texts.words(line, keep_case) for line in lines]


def test_every_character_even_when_it_is_first_met_after_an_apostrophe():
    tokenizer._characters.cache_clear()
    codes = [code for code in range(min(sys.maxunicode, 0x1F000)) if not 0xD800 <= code < 0xE000]
    lines = ["".join(f"e'{c}e{c} " for c in map(chr, part)) for part in np.array_split(codes, 50)]
    assert words_by_text(lines) == [texts.words(line) for line in lines]


@pytest.mark.parametrize("ngram", [1, 2, 3])
def test_a_small_table_is_sent_on_often_and_loses_nothing(ngram):
    lines = [*zipf_lines(600), "", "alone"]
    counter = WordCounter(ngram=ngram, max_keys=200)
    totals, buckets = WordTotals(), [[] for _ in range(5)]
    sizes = [table.size for table in counter.tables(batches_of(lines), totals)]
    assert max(sizes) <= 2 * 200 + 50 * 12
    for block in counter.send(5, batches_of(lines), 0):
        buckets[block.key].append(Received(0, memoryview(block.data)))
    rows = [row for blocks in buckets for batch in add_up(blocks) for row in batch.to_pylist()]
    truth = Counter(" ".join(run) for line in lines for run in texts.runs(line.split(), ngram))
    assert sorted((row["word"], row["count"]) for row in rows) == sorted(truth.items())
    assert totals == WordTotals(len(lines), truth.total())


def test_the_sketch_bounds_each_count():
    lines = zipf_lines(20_000)
    fold, truth = WordSketcher(WordCounter(max_keys=5000), 10), Counter(" ".join(lines).split())
    halves = [fold.fold(batches_of(half, 1000), 0) for half in (lines[:9000], lines[9000:])]
    found = fold.merge(*halves)
    assert (found.records, found.frequent.total) == (len(lines), truth.total())
    assert found.frequent.untracked_limit > 0
    assert all(each.lower <= truth[word] <= each.upper for word, each in found.frequent.top(5000))
