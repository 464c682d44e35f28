"""These classes let runs of words cross the line breaks of a paragraph.

A blank line or the end of a file ends a paragraph. A run belongs to the split in which it begins,
so a task reads on past its split for the few words that complete its last runs.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sketches._core.columns.items import Items
from sketches._core.jit.compiled import Flags
from sketchmill.algorithms.wordcount.tokenizer import Words, in_pieces, tokenize
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType
from sketchmill.input.blocks import Block, OpenFile
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.plain import PlainReader, is_plain
from sketchmill.input.reader import ScanRequest
from sketchmill.input.selection import Selection
from sketchmill.input.values.spans import Spans
from sketchmill.input.verbatim import VerbatimFile

_BEGINS = ColumnSpec("/begins", ColumnType.TEST)
"""This column flags each line that follows a blank one."""
_FOLLOWING = ColumnSpec("/following", ColumnType.TEXT)
"""An empty batch with this column ends a split. It iterates over the batches after the split."""


class ParagraphReader(PlainReader):
    """A ParagraphReader reads plain lines, and says where paragraphs begin and splits end."""

    _follows_blank = False

    def _read_split(self, opened: OpenFile, split: Split) -> Iterator[Batch]:
        if not (isinstance(opened, TextFile) and is_plain(self._request)):
            raise UsageError(
                f"{param('paragraphs', True)} joins the lines of plain text, but "
                f"{opened.file.name} is read as records; leave it out, or leave out "
                f"{param('field')}, filters and format options"
            )
        yield from self._lines(opened, split)
        yield Batch(0, {_FOLLOWING: self._following(self._request, opened, split)})

    def _lines(self, opened: OpenFile, split: Split) -> Iterator[Batch]:
        self._follows_blank = False
        return super()._read_split(VerbatimFile(opened), split)

    def _following(self, request: ScanRequest, opened: OpenFile, split: Split) -> Iterator[Batch]:
        if split.end < opened.file.size and not self._follows_blank:
            # Another reader keeps these lines out of this task's counters.
            reader = ParagraphReader(replace(request, rejects=None), 0)
            yield from reader._lines(opened, Split(split.file, split.end, opened.file.size))

    def _convert(self, block: Block, selection: Selection) -> Batch:
        batch = super()._convert(block, selection)
        rows = selection.rows
        begins = np.diff(rows, prepend=-1 - self._follows_blank) > 1
        self._follows_blank = not len(rows) or bool(rows[-1] < len(block.error_codes) - 1)
        return Batch(batch.size, batch.columns | {_BEGINS: begins})


class ParagraphRuns:
    """ParagraphRuns finds the runs of `length` words in the batches of a ParagraphReader."""

    def __init__(self, length: int, keep_case: bool) -> None:
        self._length, self._keep_case = length, keep_case
        self._tail: list[bytes] = []
        """These are the last words of the open paragraph, which are too few for a run."""

    def runs(self, batch: Batch) -> Iterator[Items]:
        """Yield the runs that end in a batch, or at the end of a split those that end after it."""
        if _FOLLOWING in batch.columns:
            if self._tail:
                yield self._crossing(self._first_words(batch.columns[_FOLLOWING]))
            self._tail = []
            return
        for words in self._paragraphs(batch):
            if self._tail:
                yield self._crossing(self._head(words))
            yield words.runs(self._length)
            stop = int(words.firsts[-1])
            last = _listed(words, max(int(words.firsts[-2]), stop - self._length + 1), stop)
            tail = self._tail + last if len(words.firsts) == 2 else last
            self._tail = tail[max(len(tail) - self._length + 1, 0) :]

    def _paragraphs(self, batch: Batch) -> Iterator[Words]:
        """Yield Words whose texts are paragraphs. The first, maybe empty, continues an open one."""
        begins: Flags = batch.columns[_BEGINS]
        for lines in in_pieces(Spans.of_array(batch.columns[RECORD])):
            words, count = tokenize(lines, self._keep_case), len(lines.starts)
            firsts = np.concatenate(([0], words.firsts[:-1][begins[:count]], words.firsts[-1:]))
            yield words._replace(firsts=firsts)
            begins = begins[count:]

    def _head(self, words: Words) -> list[bytes]:
        return _listed(words, 0, min(int(words.firsts[1]), self._length - 1))

    def _first_words(self, batches: Iterator[Batch]) -> list[bytes]:
        found: list[bytes] = []
        for words in itertools.chain.from_iterable(map(self._paragraphs, batches)):
            found += self._head(words)
            if len(words.firsts) > 2 or len(found) >= self._length - 1:
                break
        return found[: self._length - 1]

    def _crossing(self, head: list[bytes]) -> Items:
        """Return the runs that begin in the tail and end in these words."""
        words = self._tail + head
        data = np.frombuffer(b"".join(words) + bytes(64), np.uint8)
        offsets = np.cumsum([0, *map(len, words)], dtype=np.int64)
        return Words(data, offsets, np.array([0, len(words)])).runs(self._length)


def _listed(words: Words, first: int, stop: int) -> list[bytes]:
    """Return some of the words, each with its space."""
    edges = itertools.pairwise(words.offsets[first : stop + 1])
    return [words.data[start:end].tobytes() for start, end in edges]
