"""The first pass numbers the documents, and sends them, their band keys and their ids apart."""

import math
import os
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import flags_of, to_arrow
from sketches._core.columns.items import as_items
from sketches._core.columns.spans import Spans, arrow_array
from sketches._core.hashing.murmur import DEFAULT_SEED, hash_items, mix
from sketches._core.jit.compiled import Flags, Integers, frozen, kernel
from sketches._core.keys.key_table import KeyTable
from sketches.min_hash import signatures
from sketchmill.algorithms.similar.channels import Channel, batch_of, combined, integers
from sketchmill.algorithms.similar.shingles import Shingling, without_markup
from sketchmill.algorithms.wordcount.tokenizer import Words, in_pieces
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock, Received
from sketchmill.errors import counted, param
from sketchmill.input.batch import FILE, Batch, ColumnSpec
from sketchmill.input.values.text import decode, text_array
from sketchmill.storage.listing import InputFile

SIGNATURE_SIZE = 256
BAND_BITS = 6
"""A key's low bits are its band's number, and a set of bands fits in one signed integer."""
MIN_THRESHOLD = 0.1
# The promised recall is 99%. This leaves a margin, because a measured recall varies by chance.
_MISS_RATE = 0.005
_IDS = pa.schema({"hash": pa.int64(), "id": pa.large_string()})
_EXAMPLE_CHARACTERS = 80
TASK_SHIFT = 40
"""A document's number is its task's number, shifted by this, plus its index in the task."""
CORPUS = 1 << 62
"""This is added to the numbers of a corpus, so that its documents come after the input's."""

DOCUMENTS = pa.schema(
    {
        "number": pa.int64(),
        "id": pa.large_string(),
        "words": pa.int64(),
        "content": pa.large_binary(),
        "keys": pa.large_binary(),
        "file": pa.large_string(),
    }
)
"""These are the columns of a document. `content` is what `Similarity.contents` returns."""
_KEYS = pa.schema({"key": pa.int64(), "number": pa.int64()})

_PIECE_BYTES, _MAX_BUFFERED_KEYS, _MAX_BUFFERED_IDS = 2 << 20, 1 << 20, 1 << 16
# Runs of 256 documents travel together, which makes blocks of a good size without buffering.
_RUN_BITS = 8


class Banding(NamedTuple):
    """A Banding cuts a signature into `bands` bands of `rows` values each.

    Locality-sensitive hashing turns each band into a key. Documents of similarity s share a key
    with probability 1 - (1 - s^rows)^bands.
    """

    bands: int
    rows: int

    @classmethod
    def for_threshold(cls, threshold: float) -> "Banding":
        """Return the longest bands that reach the recall, for the fewest false candidates."""
        if threshold == 1:
            return cls(1, SIGNATURE_SIZE)
        for rows in range(SIGNATURE_SIZE, 0, -1):
            if (chance := threshold**rows) > 1e-3:
                bands = math.ceil(math.log(_MISS_RATE) / math.log1p(-chance))
                if bands < 1 << BAND_BITS and bands * rows <= SIGNATURE_SIZE:
                    return cls(bands, rows)
        raise ValueError(f"no banding finds the pairs at a similarity of {threshold}")

    def keys(self, signatures: Integers) -> Integers:
        """Return a row of keys for each signature."""
        keys = np.empty((len(signatures), self.bands), np.int64)
        _hash_bands(signatures, self.rows, keys)
        return keys


@kernel
def _hash_bands(signatures: Integers, rows: int, keys: Integers) -> None:
    for document in range(len(keys)):
        for band in range(keys.shape[1]):
            key = np.uint64(band)
            for index in range(band * rows, (band + 1) * rows):
                key = mix(key + np.uint64(signatures[document, index]))
            keys[document, band] = np.int64(key) << BAND_BITS | band


class Repeats(NamedTuple):
    """Repeats count the ids that several documents have, and give the least as an example."""

    ids: int = 0
    example: str = ""

    @classmethod
    def total(cls, parts: Iterable["Repeats"]) -> "Repeats":
        """Return the repeats of all the buckets together."""
        found = [each for each in parts if each.ids]
        example = min((each.example for each in found), default="")
        return cls(sum(each.ids for each in found), example)

    def warnings(self) -> Iterator[str]:
        """Yield a warning if any id repeats."""
        if self.ids:
            yield (
                f"Found {counted(self.ids, 'id')} on more than one record, such as "
                f'"{self.example[:_EXAMPLE_CHARACTERS]}". Each record is a document of its own, '
                "but the rows do not tell those with one id apart; choose another "
                f"{param('id_field')}, or leave it out to number the records."
            )


def id_channel(keys: range) -> Channel:
    """Return the channel that brings equal ids together."""
    return Channel(b"i", _IDS, "hash", keys)


def send_ids(channel: Channel, columns: list[pa.Array]) -> Iterator[KeyedBlock]:
    """Send the ids in some columns, apart from the missing ones."""
    if columns and len(ids := pa.concat_arrays(columns).drop_null()):
        hashes = hash_items(as_items(ids)[0], DEFAULT_SEED)[0].view(np.int64)
        yield from channel.send(batch_of(_IDS, hashes, ids))


def find_repeats(channel: Channel, blocks: Iterable[Received]) -> Repeats:
    """Return the repeats among the ids of one bucket."""
    if not len(ids := channel.receive_all(blocks)["id"]):
        return Repeats()
    entries = KeyTable().add(as_items(ids)[0])
    counts = np.bincount(entries)
    repeated = ids.filter(to_arrow(counts[entries] > 1))
    if not len(repeated):
        return Repeats()
    return Repeats(int((counts > 1).sum()), repeated.sort()[0].as_py())


@dataclass(frozen=True)
class Similarity:
    """A Similarity says how two documents are compared, and when they count as similar."""

    shingling: Shingling
    threshold: float
    estimate: bool = False

    def signatures(self, words: Words) -> Integers:
        """Return the MinHash signature of each text."""
        return signatures(*self.shingling.hashes(words), SIGNATURE_SIZE)

    def contents(self, words: Words, signed: Integers | None = None) -> pa.Array:
        """Return what a comparison needs: each text's words, or its signature to estimate from.

        A caller that has the signatures already can pass them as `signed`.
        """
        if not self.estimate:
            return arrow_array(*words.texts.gathered(), pa.large_binary())
        signed = self.signatures(words) if signed is None else signed
        return _rows_as_bytes(signed.astype(np.uint32))


class FirstChannels(NamedTuple):
    """FirstChannels are the channels of the first pass."""

    documents: Channel
    keys: Channel
    ids: Channel
    """The ids go to the tasks that receive the band keys, so checking them takes no stage."""

    @classmethod
    def with_buckets(cls, count: int) -> "FirstChannels":
        """Return channels that each have `count` keys."""
        later = range(count, 2 * count)
        return cls(
            Channel(b"d", DOCUMENTS, "number", range(count), _RUN_BITS),
            Channel(b"k", _KEYS, "key", later),
            id_channel(later),
        )


@dataclass
class TaskSummary:
    """A TaskSummary is what one task of the first pass tells the driver."""

    task_number: int
    documents: int = 0
    empty: int = 0
    """The number of documents without words."""
    size: int = 0
    """The bytes of the documents that were sent."""
    matches: list[pa.RecordBatch] = field(default_factory=list)
    """Up to two documents that have the id of the query, each as a batch of one row."""


@dataclass(frozen=True)
class Signer:
    """A Signer does the work of the first pass."""

    similarity: Similarity
    text: ColumnSpec
    id: ColumnSpec | None
    channels: FirstChannels
    query: str | None = None
    """The id to look for. A query is compared with every document, so no band keys are sent."""
    keeps_keys: bool = True
    """Whether a document carries its band keys, which only the search for all pairs needs."""
    names_files: bool = False
    """Whether each document carries the name of the file that it is a record of."""
    folder: str | None = None
    """If each file is one document, its id is its path below this folder."""
    is_corpus: bool = False
    """Whether the documents are those of the corpus that the input is compared against."""
    ranks_of: Callable[[Batch], pa.Array] | None = None
    """If this is set, it gives the ids, and a cluster keeps the document with the least."""

    @property
    def checks_ids(self) -> bool:
        """Whether the ids are sent to be checked. Those of whole files cannot repeat."""
        return self.id is not None and not self.is_corpus

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that the pass reads."""
        return list(dict.fromkeys([self.text, self.id or self.text, *[FILE] * self.names_files]))

    def send(
        self, batches: Iterable[Batch], task_number: int
    ) -> Generator[KeyedBlock, None, TaskSummary]:
        """Send the documents of one task, and the band keys of those that have words."""
        summary, key_channel = TaskSummary(task_number), self.channels.keys
        banding = Banding.for_threshold(self.similarity.threshold)
        buffered: list[pa.RecordBatch] = []
        buffered_ids: list[pa.Array] = []
        first_number = CORPUS * self.is_corpus + (task_number << TASK_SHIFT)
        for ids, files, texts in self._pieces(batches):
            words, signed = self.similarity.shingling.words(texts), None
            counts, own_keys = np.diff(words.firsts), pa.nulls(len(ids), pa.large_binary())
            numbers = first_number + summary.documents + np.arange(len(ids))
            if self.query is None:
                signed = self.similarity.signatures(words)
                keys, has_words = banding.keys(signed), counts > 0
                owners = numbers[has_words].repeat(banding.bands)
                buffered.append(batch_of(_KEYS, keys[has_words].ravel(), owners))
                own_keys = _rows_as_bytes(keys) if self.keeps_keys else own_keys
            contents = self.similarity.contents(words, signed)
            documents = batch_of(DOCUMENTS, numbers, ids, counts, contents, own_keys, files)
            yield from self.channels.documents.send(documents)
            summary.documents += len(documents)
            summary.empty += int((counts == 0).sum())
            summary.size += documents.nbytes
            if self.query is not None:
                rows = np.flatnonzero(has_id(documents, self.query))[: 2 - len(summary.matches)]
                summary.matches += [documents.take(to_arrow(row)) for row in rows[:, None]]
            if sum(map(len, buffered)) > _MAX_BUFFERED_KEYS:
                yield from key_channel.send(combined(buffered, _KEYS))
                buffered = []
            buffered_ids += [ids] if self.checks_ids else []
            if sum(map(len, buffered_ids)) > _MAX_BUFFERED_IDS:
                yield from send_ids(self.channels.ids, buffered_ids)
                buffered_ids = []
        yield from key_channel.send(combined(buffered, _KEYS))
        yield from send_ids(self.channels.ids, buffered_ids)
        return summary

    def _pieces(self, batches: Iterable[Batch]) -> Iterator[tuple[pa.Array, pa.Array, Spans]]:
        """Yield the ids, file names and texts of a few documents at a time."""
        for batch in batches:
            if not batch.size:
                continue
            column, missing = batch.columns[self.text], pa.nulls(batch.size, pa.large_string())
            files = batch.columns.get(FILE, missing)
            if self.folder is None:
                ids, column = batch.columns[self.id] if self.id else missing, without_markup(column)
                ids = self.ranks_of(batch) if self.ranks_of else ids
            else:
                read = (file for file, is_document in batch.whole_files if is_document)
                ids = text_array([id_of(file, self.folder) for file in read])
            # Each text also takes the room of its signature.
            for texts in in_pieces(Spans.of_array(column), _PIECE_BYTES, 8 * SIGNATURE_SIZE):
                count = len(texts.starts)
                yield ids[:count], files[:count], texts
                ids, files = ids[count:], files[count:]


def id_of(file: InputFile, folder: str) -> str:
    """Return a document's id: its path relative to `folder`, or its name if it came from a pipe."""
    name = file.name if file.is_temporary else file.location.removeprefix(folder)
    return decode(os.fsencode(name))


class DocumentNumbers(NamedTuple):
    """DocumentNumbers call a document without an id "#N", as the Nth of the input or corpus."""

    starts: Integers
    """The number of documents before each task, and then the number of all documents."""
    corpus_starts: Integers

    @classmethod
    def of(cls, summaries: list[TaskSummary], corpus: list[TaskSummary]) -> "DocumentNumbers":
        """Return the numbering of the finished passes over the input and the corpus."""
        return cls(_starts(summaries), _starts(corpus))

    def with_ids(self, documents: pa.RecordBatch) -> pa.RecordBatch:
        """Return the documents with "#N" in place of each missing id."""
        import pyarrow.compute as compute

        if not documents["id"].null_count:
            return documents
        in_corpus, numbers = np.divmod(integers(documents, "number"), CORPUS)
        tasks, indices = np.divmod(numbers, 1 << TASK_SHIFT)
        starts = np.concatenate(self)[tasks + in_corpus * len(self.starts)]
        digits = to_arrow(starts + indices + 1).cast(pa.large_string())
        ids = compute.coalesce(documents["id"], compute.utf8_replace_slice(digits, 0, 0, "#"))
        return documents.set_column(DOCUMENTS.get_field_index("id"), "id", ids)

    def number_of(self, name: str) -> int | None:
        """Return the number of the document that would get this id, or None if none would."""
        if not re.fullmatch("#[1-9][0-9]{0,17}", name) or int(name[1:]) > self.starts[-1]:
            return None
        index = int(name[1:]) - 1
        task = int(np.searchsorted(self.starts, index, "right")) - 1
        return (task << TASK_SHIFT) + index - int(self.starts[task])


def has_id(documents: pa.RecordBatch, name: str) -> Flags:
    """Tell for each document whether it has this id."""
    import pyarrow.compute as compute

    return flags_of(compute.is_in(documents["id"], value_set=text_array([name])))


def _starts(summaries: list[TaskSummary]) -> Integers:
    # Spark may have left out the empty tasks.
    counts = np.zeros(max((each.task_number for each in summaries), default=0) + 2, np.int64)
    for each in summaries:
        counts[each.task_number + 1] = each.documents
    return np.cumsum(counts)


def _rows_as_bytes(table: np.ndarray) -> pa.Array:
    offsets = np.arange(len(table) + 1) * table.shape[1] * table.itemsize
    return arrow_array(frozen(table.reshape(-1).view(np.uint8)), offsets, pa.large_binary())
