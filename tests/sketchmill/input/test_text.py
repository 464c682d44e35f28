"""Values are decoded as Python decodes each of them alone."""

import itertools

import pyarrow as pa
import pytest

from sketches._core.columns.spans import Spans
from sketchmill.input.values.text import as_text, decode, decode_document


def test_the_pieces_of_a_character_in_neighbouring_values_are_not_utf8():
    whole = "aé€😀?".encode()
    for first, second in itertools.combinations_with_replacement(range(len(whole) + 1), 2):
        values = [whole[:first], whole[first:second], whole[second:]]
        text, repaired = as_text(Spans.of_array(pa.array(values, pa.binary())))
        assert text.to_pylist() == [decode(value) or None for value in values]
        assert repaired == sum(decode(value).encode() != value for value in values)


@pytest.mark.parametrize(
    ("text", "encoding", "is_guess"),
    [
        ("<meta charset=koi8-r>мир", "utf-8", False),
        ("<meta charset='koi8-r'>мир", "koi8-r", False),
        ("<meta charset=unknown>€", "cp1252", True),
        ("Köln", "cp1252", True),
    ],
)
def test_a_page_may_declare_its_encoding(text, encoding, is_guess):
    assert decode_document(text.encode(encoding)) == (text, is_guess)
