"""A task counts words in a table of bounded size, and empties the table whenever it is full."""

from collections.abc import Generator, Iterable, Iterator

import numpy as np
import pyarrow as pa

from sketches import HyperLogLog, MisraGries
from sketches._core.columns.buffers import to_arrow
from sketches._core.columns.items import Items, ItemType
from sketches._core.columns.spans import Spans, arrow_array
from sketches._core.hashing.murmur import SPREAD, first_words
from sketches._core.jit.compiled import Bytes, Flags, Floats, Integers, Words, frozen, kernel
from sketches._core.jit.intrinsics import VECTOR_BYTES, copy_bytes, leading_zeros, prefetch
from sketches._core.keys.key_table import KeyTable
from sketchmill.algorithms.scripts import UNSPACED_CLASS
from sketchmill.algorithms.wordcount.decoding import decoded
from sketchmill.algorithms.wordcount.paragraphs import ParagraphRuns
from sketchmill.algorithms.wordcount.tokenizer import in_pieces, tokenize
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock, Received
from sketchmill.engines.blocks import split_by_bucket
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.batch import Batch, ColumnSpec, ColumnType
from sketchmill.input.documents import text_of_file
from sketchmill.options import Path, as_path

COUNTS = pa.schema({"word": pa.large_string(), "count": pa.int64()})

_MIN_COUNTERS, _MAX_COUNTERS = 1 << 14, 1 << 26
_MAX_WORD_BYTES, _SLOT_WORDS, _SLOT_BITS, _BLOCK = 16, 3, 20, 128
_TOO_LONG = ~np.uint64(0)
"""This stands for the start of a long word. No slot has these bytes, which are not UTF-8."""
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
    by: tuple[str, ...] = ()
    """If there are fields, the keys are those of the module `groups`."""

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """Return the column whose words are counted, and then those of `by`."""
        return tuple(ColumnSpec(name, ColumnType.TEXT) for name in (self.field or "", *self.by))

    def tables(self, batches: Iterable[Batch], totals: WordTotals) -> Iterator[KeyTable]:
        """Yield tables whose counts add up to those of the batches, and update `totals`."""
        table, short = KeyTable(), ShortWords(self.max_keys)
        runs_of = ParagraphRuns(self.ngram, self.keep_case).runs if self.paragraphs else self._runs
        for batch in batches:
            totals.records += batch.size
            for keys in self._grouped(batch) if self.by else map(short.add, runs_of(batch)):
                table.add(keys)
                if table.size > self.max_keys or _key_bytes(table) > self.max_key_bytes:
                    yield self._finished(table, totals)
                    table = KeyTable()
        yield self._finished(table.extended(short.counted()), totals)

    def send(
        self, buckets: int, batches: Iterable[Batch], task_number: int
    ) -> Generator[KeyedBlock, None, WordTotals]:
        """Send each word's count to the bucket of its hash, and return the task's totals."""
        totals = WordTotals()
        for table in self.tables(batches, totals):
            for bucket, rows in split_by_bucket(table.hashes, buckets):
                yield KeyedBlock(bucket, _pack(table.keys[rows]))
        return totals

    def _runs(self, batch: Batch) -> Iterator[Items]:
        for texts in in_pieces(decoded(batch.columns[self.specs[0]])):
            yield tokenize(texts, self.keep_case).runs(self.ngram)

    def _grouped(self, batch: Batch) -> Iterator[Items]:
        from sketchmill.aggregate.keys import KeyColumns
        from sketchmill.algorithms.wordcount.groups import GroupLabeler

        labeler = GroupLabeler(KeyColumns(batch.size, [batch.columns[x] for x in self.specs[1:]]))
        yield labeler.records()
        first = 0
        for texts in in_pieces(decoded(batch.columns[self.specs[0]])):
            words = tokenize(texts, self.keep_case)
            yield labeler.words(words.runs(self.ngram), first + words.owners_of_runs(self.ngram))
            first += len(texts.starts)

    def _words_in(self, table: KeyTable) -> Items:
        """Return the words of a table's keys, without the labels of their groups."""
        if not self.by:
            return table.keys
        from sketchmill.algorithms.wordcount.groups import split_keys

        return Items.of(Spans.of_array(split_keys(_words_of(table))[1]), ItemType.TEXT)

    def _finished(self, table: KeyTable, totals: WordTotals) -> KeyTable:
        if self.stopwords:
            # Among distinct keys there is far less to look up than in the text.
            is_kept = has_no_stopword(self.stopwords, self._words_in(table))
            table = table.select(np.flatnonzero(is_kept))
        words = self._words_in(table).spans
        totals.words += int(table.counts.sum(where=words.present))
        totals.unspaced += _count_unspaced(table, words)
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


def _count_unspaced(table: KeyTable, words: Spans) -> int:
    # Each character of those scripts takes three bytes or four, so most text needs no search.
    if words.data[: words.ends.max(initial=0)].max(initial=0) < 0xE0:
        return 0
    import pyarrow.compute as compute

    found = compute.match_substring_regex(
        arrow_array(*words.gathered(), pa.large_string()), UNSPACED_CLASS
    )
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


class ShortWords:
    """ShortWords is a hash table of fixed size, with open addressing.

    Nearly all words have at most 16 bytes. A slot holds such a word itself beside its count, so
    counting one touches a single cache line and needs no hash of its bytes. No word has a NUL, so
    padding with NULs loses nothing.
    """

    def __init__(self, max_keys: int) -> None:
        bits = min(max_keys.bit_length(), _SLOT_BITS)
        self._slots: Words = np.zeros(_SLOT_WORDS << bits, np.uint64)
        self._shift, self._room = 64 - bits, (1 << bits) // 2

    def add(self, words: Items) -> Items:
        """Count some words. Return those that are too long, or are new when it is half full."""
        rest, scratch = np.empty(len(words), np.int64), np.empty((3, _BLOCK), np.uint64)
        self._room, count = _count(
            words.data,
            words.starts,
            words.ends,
            self._slots,
            self._shift,
            self._room,
            rest,
            scratch,
        )
        return words[rest[:count]]

    def counted(self) -> Items:
        """Return the distinct words, weighted by their counts. `add` has returned none of them."""
        size = len(self._slots) // _SLOT_WORDS // 2 - self._room
        data = np.empty(_MAX_WORD_BYTES * (size + 1) + VECTOR_BYTES, np.uint8)
        offsets, counts = np.zeros(size + 2, np.int64), np.empty(size + 1)
        _list_words(self._slots, self._slots.view(np.uint8), data, offsets, counts)
        words = Spans.at_offsets(data, offsets[: size + 1])
        return Items.of(words, ItemType.TEXT, frozen(counts[:size]))


@kernel
def _list_words(
    slots: Words, source: Bytes, data: Bytes, offsets: Integers, counts: Floats
) -> None:
    """Copy the words end to end. A free slot is copied too, as a branch would be mispredicted."""
    size = used = 0
    for at in range(0, len(slots), _SLOT_WORDS):
        copy_bytes(source, 8 * at, _MAX_WORD_BYTES, data, used)
        used += _MAX_WORD_BYTES - leading_zeros(slots[at]) // 8 - leading_zeros(slots[at + 1]) // 8
        offsets[size + 1], counts[size] = used, slots[at + 2]
        size += slots[at + 2] > 0


@kernel
def _count(
    data: Bytes, starts: Integers, ends: Integers, slots: Words, shift: int, room: int,
    rest: Integers, scratch: Words,
) -> tuple[int, int]:  # fmt: skip
    """Return the room that is left, and how many rows were listed in `rest` as not counted."""
    count, one, two, step = 0, np.uint64(1), np.uint64(2), np.uint64(_SLOT_WORDS)
    for block in range(0, len(starts), _BLOCK):
        size = np.uint64(min(_BLOCK, len(starts) - block))
        for index in range(size):
            row = np.uint64(block) + index
            low, high = first_words(data, starts[row], ends[row] - starts[row])
            at = ((low ^ low >> np.uint64(29) ^ high * SPREAD) * SPREAD >> np.uint64(shift)) * step
            scratch[0, index] = low if ends[row] - starts[row] <= _MAX_WORD_BYTES else _TOO_LONG
            scratch[1, index], scratch[2, index] = high, at
            prefetch(slots, int(np.int64(at)))
            prefetch(slots, int(np.int64(at + step + two)))  # A collision needs the next slot.
        for index in range(size):
            low, high, at = scratch[0, index], scratch[1, index], scratch[2, index]
            if (slots[at] ^ low) | (slots[at + one] ^ high):
                while (slots[at] ^ low) | (slots[at + one] ^ high) and slots[at]:
                    at = at + step if at + step < np.uint64(len(slots)) else np.uint64(0)
                if not slots[at]:
                    if not room or low == _TOO_LONG:
                        rest[count] = block + np.int64(index)
                        count += 1
                        continue
                    slots[at], slots[at + one] = low, high
                    room -= 1
            slots[at + two] += one
    return room, count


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
