"""A task counts words in a table of bounded size, and empties the table whenever it is full."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sketches import HyperLogLog, MisraGries
from sketches._core.columns.buffers import to_arrow
from sketches._core.columns.items import Items, ItemType
from sketches._core.jit.compiled import frozen
from sketches._core.keys.key_table import KeyTable
from sketchmill.algorithms.scripts import UNSPACED_CLASS
from sketchmill.algorithms.wordcount.paragraphs import ParagraphRuns
from sketchmill.algorithms.wordcount.short_words import ShortWords
from sketchmill.algorithms.wordcount.stopwords import has_no_stopword
from sketchmill.algorithms.wordcount.tokenizer import in_pieces, tokenize
from sketchmill.engines.base import Block, Received
from sketchmill.engines.blocks import split_by_bucket
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType
from sketchmill.input.values.spans import Spans, arrow_array

COUNTS = pa.schema({"word": pa.large_string(), "count": pa.int64()})

_MIN_COUNTERS, _MAX_COUNTERS = 1 << 14, 1 << 26


@dataclass
class WordTotals:
    """WordTotals say how many records a task has read, and how many words it has counted."""

    records: int = 0
    words: int = 0
    unspaced: int = 0
    """This many of the words have letters of a script that is written without spaces."""


@dataclass(frozen=True)
class WordCounter:
    """A WordCounter holds the settings of a count, and counts the words of a task."""

    field: str | None = None
    ngram: int = 1
    keep_case: bool = False
    stopwords: str = ""
    max_keys: int = 1 << 20
    max_key_bytes: int = 32 << 20
    paragraphs: bool = False
    """If this is true, the batches must be verbatim ones of plain lines."""

    @property
    def specs(self) -> tuple[ColumnSpec]:
        """Return the one column whose words are counted."""
        return (RECORD if self.field is None else ColumnSpec(self.field, ColumnType.TEXT),)

    def tables(self, batches: Iterable[Batch], totals: WordTotals) -> Iterator[KeyTable]:
        """Yield tables whose counts add up to those of the batches, and update `totals`."""
        table, short = KeyTable(), ShortWords(self.max_keys)
        runs_of = ParagraphRuns(self.ngram, self.keep_case).runs if self.paragraphs else self._runs
        for batch in batches:
            totals.records += batch.size
            for runs in runs_of(batch):
                table.add(short.add(runs))
                if table.size > self.max_keys or _key_bytes(table) > self.max_key_bytes:
                    yield self._finished(table, totals)
                    table = KeyTable()
        table.add(short.counted())
        yield self._finished(table, totals)

    def send(
        self, buckets: int, batches: Iterable[Batch], task_number: int
    ) -> Generator[Block, None, WordTotals]:
        """Send each word's count to the bucket of its hash, and return the task's totals."""
        totals = WordTotals()
        for table in self.tables(batches, totals):
            for bucket, rows in split_by_bucket(table.hashes, buckets):
                yield Block(bucket, _pack(table.keys[rows]))
        return totals

    def _runs(self, batch: Batch) -> Iterator[Items]:
        for texts in in_pieces(Spans.of_array(batch.columns[self.specs[0]])):
            yield tokenize(texts, self.keep_case).runs(self.ngram)

    def _finished(self, table: KeyTable, totals: WordTotals) -> KeyTable:
        if self.stopwords:
            # Among distinct keys there is far less to look up than in the text.
            table = table.select(np.flatnonzero(has_no_stopword(self.stopwords, table.keys)))
        totals.words += int(table.counts.sum())
        totals.unspaced += _count_unspaced(table)
        return table


def add_up(blocks: Iterable[Received]) -> Iterator[pa.RecordBatch]:
    """Add up the blocks of one bucket, and yield its words with their counts."""
    table = KeyTable()
    for block in blocks:
        table.add(_unpack(block.data))
    if table.size:
        columns = [_words_of(table), to_arrow(table.counts.astype(np.int64))]
        yield pa.RecordBatch.from_arrays(columns, schema=COUNTS)


@dataclass
class WordSketches:
    """WordSketches are the state of an approximate count."""

    records: int
    frequent: MisraGries
    distinct: HyperLogLog
    unspaced: int = 0


@dataclass(frozen=True)
class WordSketcher:
    """A WordSketcher is the fold of an approximate count of the `k` most frequent words."""

    counter: WordCounter
    k: int

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """Return the columns that the fold reads."""
        return self.counter.specs

    def fold(self, batches: Iterable[Batch], task_number: int) -> WordSketches:
        """Return the sketches of one task."""
        frequent = MisraGries(min(max(_MIN_COUNTERS, 16 * self.k), _MAX_COUNTERS))
        distinct, totals = HyperLogLog(), WordTotals()
        for table in self.counter.tables(batches, totals):
            words = _words_of(table)
            frequent.update_many(words, table.counts)
            distinct.update_many(words)
        return WordSketches(totals.records, frequent, distinct, totals.unspaced)

    def merge(self, state: WordSketches, later: WordSketches) -> WordSketches:
        """Merge the sketches of two neighbouring tasks."""
        return WordSketches(
            state.records + later.records,
            state.frequent.merge(later.frequent),
            state.distinct.merge(later.distinct),
            state.unspaced + later.unspaced,
        )


def _words_of(table: KeyTable) -> pa.Array:
    return arrow_array(*table.keys.spans.gathered(), pa.large_string())


def _count_unspaced(table: KeyTable) -> int:
    # Each character of those scripts takes three bytes or four, so most text needs no search.
    if not table.size or table.keys.data[: _key_bytes(table)].max() < 0xE0:
        return 0
    import pyarrow.compute as compute

    found = compute.match_substring_regex(_words_of(table), UNSPACED_CLASS)
    return int(compute.sum(to_arrow(table.counts.astype(np.int64)).filter(found)).as_py() or 0)


def _key_bytes(table: KeyTable) -> int:
    return int(table.keys.ends[-1]) if table.size else 0


def _pack(keys: Items) -> bytes:
    """Serialize n keys as 64-bit integers (n, n + 1 offsets, n counts), and then their bytes."""
    assert keys.weights is not None
    data, offsets = keys.spans.gathered()
    numbers = np.concatenate(([len(keys)], offsets, keys.weights.astype(np.int64)))
    return numbers.tobytes() + data.tobytes()


def _unpack(block: memoryview) -> Items:
    count = int(np.frombuffer(block, np.int64, 1)[0])
    numbers = np.frombuffer(block, np.int64, 2 * count + 2).copy()  # A copy is aligned.
    data = np.frombuffer(block, np.uint8, offset=numbers.nbytes)
    keys = Items.from_offsets(data, numbers[1 : count + 2], ItemType.TEXT)
    keys.weights = frozen(numbers[count + 2 :].astype(np.float64))
    return keys
