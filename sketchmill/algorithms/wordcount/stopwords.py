"""Stopwords are words that a count leaves out, whatever their case."""

import numpy as np

from sketches._core.columns.items import Items
from sketches._core.jit.compiled import Flags
from sketches._core.keys.key_table import KeyTable
from sketchmill.algorithms.wordcount.tokenizer import tokenize
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.documents import text_of_file
from sketchmill.input.values.spans import Spans
from sketchmill.options import Path, as_path

# These are the articles, pronouns, auxiliaries, conjunctions and commonest prepositions.
ENGLISH = """
a an the this that these those some any each all both such no not
i me my mine we us our ours you your yours he him his she her hers it its they them their theirs
who whom whose which what when where why how there here
am is are was were be been being have has had do does did
will would shall should can could may might must
i'm i've i'll i'd you're we're they're he's she's it's that's there's
isn't aren't wasn't weren't don't doesn't didn't won't can't
and or but nor so if then than as because while though also too very
of to in on at by for with from into onto upon about over under up down out off through
"""


def load_stopwords(given: Path | None) -> str:
    """Return the text of a file of stopwords, or the built-in list for "english"."""
    if given is None:
        return ""
    if given == "english":
        return ENGLISH
    location = as_path("stopwords", given)
    try:
        return text_of_file(location)
    except OSError as error:
        raise UsageError(
            f"{param('stopwords')} {location}: {cause_of(error)}; "
            "name a text file of words, or write english"
        ) from error


def has_no_stopword(stopwords: str, keys: Items) -> Flags:
    """Return, for each word or run of words, whether it has no stopword."""
    table = KeyTable()
    table.add(tokenize(Spans.of_text(stopwords)).runs())
    words = tokenize(keys.spans.writable())
    stopped = np.concatenate(([0], np.cumsum(table.find(words.runs()) >= 0)))
    return np.diff(stopped[words.firsts]) == 0  # type: ignore[no-any-return]
