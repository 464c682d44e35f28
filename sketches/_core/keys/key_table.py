"""A KeyTable is a compiled hash table from items to counts, with linear probing.

It serves the sketches that must return their keys. Keys are compared byte for byte, so a hash
collision never mixes two counts.

In the kernels, the key of entry e is data[offsets[e]:offsets[e + 1]]. A slot holds e + 1, or 0 if
it is free. The items to look up are source[starts[i]:ends[i]], and `words` are their hashes. The
hot loops use unsigned indexes, because Numba tests a signed index for wrapping around.
"""

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sketches._core.columns.encoding import are_valid_lengths, is_stored_type
from sketches._core.columns.items import Item, Items, ItemType
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Bytes, Floats, Integers, Words, frozen, inlined, kernel
from sketches._core.jit.intrinsics import (
    VECTOR_BYTES,
    byte_at,
    copy_bytes,
    differences,
    move_bytes,
    trailing_zeros,
)
from sketches._core.serialization.byte_format import ByteReader, ByteWriter

Slots: TypeAlias = NDArray[np.int32]

BLOCK_ROWS = 64  # Each row of a block has one bit in a 64-bit mask.
_ONE = np.uint64(1)


@inlined
def same_bytes(source: Bytes, start: int, data: Bytes, stored: int, length: int) -> bool:
    """Return whether `length` bytes at source[start] equal those at data[stored]."""
    if max(start - len(source), stored - len(data)) + length + VECTOR_BYTES > 0:
        done = 0
        while done < length and byte_at(source, start + done) == byte_at(data, stored + done):
            done += 1
        return done >= length
    while length > VECTOR_BYTES:
        if differences(source, start, data, stored):
            return False
        start, stored, length = start + VECTOR_BYTES, stored + VECTOR_BYTES, length - VECTOR_BYTES
    return trailing_zeros(differences(source, start, data, stored)) >= length


@inlined
def _equals_key(
    source: Bytes, start: int, length: int, data: Bytes, offsets: Integers, entry: np.uint64
) -> bool:
    stored = offsets[entry]
    if offsets[entry + _ONE] - stored != length:
        return False
    return same_bytes(source, start, data, stored, length)


@inlined
def _probe(
    source: Bytes, start: int, length: int, word: np.uint64,
    data: Bytes, offsets: Integers, hashes: Words, slots: Slots,
) -> np.uint64:  # fmt: skip
    """Return the slot that holds a key, or the free slot where the key would be inserted."""
    mask = np.uint64(len(slots) - 1)
    slot = word & mask
    while slots[slot]:
        entry = np.uint64(slots[slot] - 1)
        if hashes[entry] == word and _equals_key(source, start, length, data, offsets, entry):
            break
        slot = (slot + _ONE) & mask
    return slot


@kernel
def find_items(
    source: Bytes, starts: Integers, ends: Integers, words: Words, entries: Integers,
    data: Bytes, offsets: Integers, hashes: Words, slots: Slots,
) -> None:  # fmt: skip
    """Write each item's entry to `entries`, or -1 if the item is not in the table.

    A branch on whether a key is present would often be mispredicted. So a first loop, without
    branches, sorts a block of rows into two bit masks: the rows whose first slot has a matching
    hash, and the rows that need further probing. A separate loop then handles each mask.
    """
    mask = np.uint64(len(slots) - 1)
    for block in range(0, len(starts), BLOCK_ROWS):
        hash_matches = occupied = 0
        for bit in range(min(BLOCK_ROWS, len(starts) - block)):
            row = np.uint64(block + bit)
            found = slots[words[row] & mask]
            entries[row] = found - 1
            occupied |= (found > 0) << bit
            hash_matches |= (hashes[np.uint64(found - (found > 0))] == words[row]) << bit
        needs_probe = occupied & ~hash_matches
        hash_matches &= occupied
        while hash_matches:
            row = np.uint64(block + trailing_zeros(hash_matches))
            start, length = starts[row], ends[row] - starts[row]
            if not _equals_key(source, start, length, data, offsets, np.uint64(entries[row])):
                needs_probe |= hash_matches & -hash_matches
            hash_matches &= hash_matches - 1
        while needs_probe:
            row = np.uint64(block + trailing_zeros(needs_probe))
            start, length = starts[row], ends[row] - starts[row]
            slot = _probe(source, start, length, words[row], data, offsets, hashes, slots)
            entries[row] = slots[slot] - 1
            needs_probe &= needs_probe - 1


@kernel
def add_items(
    source: Bytes, starts: Integers, ends: Integers, words: Words, weights: Floats,
    entries: Integers, first_row: int,
    data: Bytes, offsets: Integers, hashes: Words, counts: Floats, slots: Slots,
    size: int, capacity: int,
) -> tuple[int, int]:  # fmt: skip
    """Add the items from `first_row` on, and write each item's entry to `entries`.

    Stop at the first new key that does not fit. Return the row of that key, or the number of rows
    if all were added, and the new size of the table.
    """
    for row in range(np.uint64(first_row), np.uint64(len(starts))):
        start, length = starts[row], ends[row] - starts[row]
        slot = _probe(source, start, length, words[row], data, offsets, hashes, slots)
        if not slots[slot]:
            new = np.uint64(size)
            used = offsets[new]
            if size >= capacity or used + length > len(data):
                return int(np.int64(row)), size
            copy_bytes(source, start, length, data, used)
            offsets[new + _ONE], hashes[new], counts[new] = used + length, words[row], 0
            size += 1
            slots[slot] = size
        entry = np.uint64(slots[slot] - 1)
        entries[row] = entry
        counts[entry] += weights[row] if len(weights) else 1.0
    return len(starts), size


@kernel
def compact_keys(
    entries: Integers, data: Bytes, offsets: Integers, hashes: Words, counts: Floats
) -> None:
    """Move the given entries, which must be ascending, to the front of the table's arrays."""
    used = 0
    for index in range(len(entries)):
        entry = entries[index]
        start, length = offsets[entry], offsets[entry + 1] - offsets[entry]
        if start - used >= VECTOR_BYTES:  # A wide copy then overwrites no key that is yet to move.
            copy_bytes(data, start, length, data, used)
        elif start > used and length:
            move_bytes(data, start, length, data, used)
        offsets[index], hashes[index], counts[index] = used, hashes[entry], counts[entry]
        used += length
    offsets[len(entries)] = used


@kernel
def fill_slots(hashes: Words, size: int, slots: Slots) -> None:
    """Insert the first `size` entries into an empty array of slots."""
    mask = len(slots) - 1
    for entry in range(size):
        slot = np.int64(hashes[entry]) & mask
        while slots[slot]:
            slot = (slot + 1) & mask
        slots[slot] = entry + 1


@kernel
def order_by_hash(hashes: Words, starts: Slots, entries: Integers) -> None:
    """Write the entries to `entries` in order of hash, using a stable sort.

    Hashes are uniformly distributed, so a counting sort on their high bits orders nearly all of
    them. An insertion sort does the rest.
    """
    shift = np.uint64(64 - trailing_zeros(len(starts)))
    for entry in range(len(hashes)):
        starts[hashes[entry] >> shift] += 1
    total = 0
    for bucket in range(len(starts)):
        starts[bucket], total = total, total + starts[bucket]
    for entry in range(len(hashes)):
        bucket = hashes[entry] >> shift
        entries[starts[bucket]] = entry
        starts[bucket] += 1
    for end in range(1, len(hashes)):
        entry, index = entries[end], end
        while index and hashes[entries[index - 1]] > hashes[entry]:
            entries[index] = entries[index - 1]
            index -= 1
        entries[index] = entry


UNWEIGHTED = frozen(np.empty(0, np.float64))
"""Kernels take this empty array of weights to mean that every row has the weight 1."""

_NO_LIMIT = 2**31 - 1
_Scalar = TypeVar("_Scalar", bound=np.generic)


class KeyTable:
    """A KeyTable holds distinct keys in order of insertion, each with a count.

    A key's index in that order is called its entry.
    """

    __slots__ = ("_counts", "_data", "_hashes", "_offsets", "_slots", "size", "type")

    def __init__(self) -> None:
        self.size = 0
        self.type = ItemType.UNKNOWN
        self._data: Bytes = np.empty(0, np.uint8)
        self._offsets: Integers = np.zeros(1, np.int64)
        self._hashes: Words = np.empty(0, np.uint64)
        self._counts: Floats = np.empty(0, np.float64)
        self._slots: Slots | None = None  # A slot holds an entry plus one, or zero if it is free.

    @property
    def counts(self) -> Floats:
        """Return a writable view of the counts, indexed by entry."""
        return self._counts[: self.size]

    @property
    def hashes(self) -> Words:
        """Return the first word of each key's hash under the default seed, indexed by entry."""
        return self._hashes[: self.size]

    @property
    def keys(self) -> Items:
        """Return the keys as a batch of items whose weights are the counts."""
        keys = Items.from_offsets(self._data, self._offsets[: self.size + 1], self.type)
        keys.weights = frozen(self.counts)
        return keys

    def key(self, entry: int) -> Item:
        """Return the decoded key of one entry."""
        start, end = self._offsets[entry : entry + 2]
        return self.type.decode(self._data[start:end].tobytes())

    def keys_at(self, entries: Integers) -> list[Item]:
        """Return the decoded keys of several entries."""
        data, decode = self._data.data, self.type.decode
        spans = zip(
            self._offsets[entries].tolist(), self._offsets[entries + 1].tolist(), strict=True
        )
        return [decode(data[start:end].tobytes()) for start, end in spans]

    def add(self, items: Items, hashes: Words | None = None, limit: int = _NO_LIMIT) -> Integers:
        """Add each item's weight to the count of its key, and return each item's entry.

        Adding stops before the first item that would bring the table above `limit` keys, so the
        result may be shorter than the batch. A caller that has already hashed the items with the
        default seed can pass the first words as `hashes`.
        """
        self.accept(items.type)
        hashes = hash_items(items)[0] if hashes is None else hashes
        weights = UNWEIGHTED if items.weights is None else items.weights
        entries = np.empty(len(items), np.int64)
        done = 0
        if len(items) and not len(self._hashes):
            self._grow(items, limit)
        batch = *items.spans, hashes, weights, entries
        while True:
            table = self._data, self._offsets, self._hashes, self._counts, self._filled_slots()
            capacity = min(limit, len(self._hashes))
            done, self.size = add_items(*batch, done, *table, self.size, capacity)
            if done == len(items) or self.size >= limit:
                return entries[:done]
            self._grow(items[done:], limit)

    def extended(self, items: Items) -> "KeyTable":
        """Return a new table that also has some weighted items, which must be distinct and new.

        This is much faster than `add`, because it searches nothing.
        """
        assert items.weights is not None
        item_type, used = self.type.shared_with(items.type), self._offsets[self.size]
        data, offsets = items.spans.gathered()
        return KeyTable._from_arrays(
            item_type,
            np.concatenate((self._data[:used], data)),
            np.concatenate((self._offsets[: self.size], used + offsets)),
            np.concatenate((self.hashes, hash_items(items)[0])),
            np.concatenate((self.counts, items.weights)),
        )

    def find(self, items: Items, hashes: Words | None = None) -> Integers:
        """Return each item's entry, or -1 for an item that is not in the table."""
        entries = np.full(len(items), -1, np.int64)
        if self.size and items.type and items.type.joined(self.type) is not ItemType.MIXED:
            hashes = hash_items(items)[0] if hashes is None else hashes
            table = self._data, self._offsets, self._hashes, self._filled_slots()
            find_items(items.data, items.starts, items.ends, hashes, entries, *table)
        return entries

    def accept(self, item_type: ItemType) -> None:
        """Record the type of incoming keys, and raise if the table has keys of another type."""
        self.type = self.type.shared_with(item_type)

    def select(self, entries: Integers, keep_capacity: bool = False) -> "KeyTable":
        """Return a new table that has the given entries in the given order.

        With `keep_capacity`, the new table reserves as much memory as this one.
        """
        keys = self.keys[entries]
        data, offsets = keys.spans.gathered()
        table = KeyTable._from_arrays(
            keys.type, data, offsets, self._hashes[entries], self._counts[entries]
        )
        if keep_capacity:
            table._reserve(len(self._hashes), len(self._data))
        return table

    def keep(self, entries: Integers) -> None:
        """Drop all keys except the given ascending entries, without releasing any memory."""
        compact_keys(entries, self._data, self._offsets, self._hashes, self._counts)
        self.size, self._slots = len(entries), None

    def in_order_of_hash(self) -> Integers:
        """Return the entries sorted by hash, an order that does not depend on insertion order."""
        entries = np.empty(self.size, np.int64)
        order_by_hash(self.hashes, np.zeros(2 << self.size.bit_length(), np.int32), entries)
        return entries

    # Keys:  integer: item type | integers: lengths | blob: the keys end to end | numbers: counts
    def write(self, writer: ByteWriter) -> None:
        """Serialize the keys and their counts in order of entry."""
        writer.integer(self.type if self.size else ItemType.UNKNOWN)
        writer.integers(np.diff(self._offsets[: self.size + 1]))
        writer.blob(self._data[: self._offsets[self.size]].tobytes())
        writer.numbers(self.counts)

    @classmethod
    def read(cls, reader: ByteReader) -> "KeyTable":
        """Read and validate a table that `write` serialized."""
        code, lengths = reader.integer(), reader.integers()
        data, counts = np.frombuffer(reader.blob(), np.uint8), reader.numbers()
        reader.require(is_stored_type(code), "the keys have an unknown type")
        reader.require(((lengths >= 0) & (lengths <= len(data))).all(), "a key's length is wrong")
        reader.require(lengths.sum() == len(data), "keys are missing")
        reader.require(len(counts) == len(lengths), "counts are missing")
        reader.require(are_valid_lengths(code, lengths), "a key's length does not fit its type")
        offsets = np.concatenate(([0], np.cumsum(lengths)))
        keys = Items.from_offsets(data, offsets, ItemType(code))
        hashes = hash_items(keys)[0]
        # Strictly ascending hashes already prove that the keys are distinct.
        if not (hashes[:-1] < hashes[1:]).all():
            (seen := cls()).add(keys, hashes)
            reader.require(seen.size == len(keys), "a key is repeated")
        return cls._from_arrays(keys.type, data.copy(), offsets, hashes, counts)

    @classmethod
    def _from_arrays(
        cls, item_type: ItemType, data: Bytes, offsets: Integers, hashes: Words, counts: Floats
    ) -> "KeyTable":
        """Return a table that takes ownership of these arrays. The keys must be distinct."""
        table = cls()
        if len(hashes):
            table.size, table.type = len(hashes), item_type
            table._data, table._offsets = data, offsets
            table._hashes, table._counts = hashes, counts
        return table

    def _filled_slots(self) -> Slots:
        """Return the slots, building them on first use because many tables are never searched."""
        if (slots := self._slots) is None:
            # The load factor stays below a quarter, as each extra probe is a mispredicted branch.
            slots = np.zeros(1 << (4 * len(self._hashes) - 1).bit_length(), np.int32)
            fill_slots(self._hashes, self.size, slots)
            self._slots = slots
        return slots

    def _grow(self, pending: Items, limit: int) -> None:
        """Reserve space for the pending items, up to 1,024 or three times the table's size."""
        more = min(len(pending), max(3 * self.size, 1024))
        capacity = len(self._hashes)
        if self.size == capacity:
            capacity = min(max(2 * capacity, self.size + more), limit)
        used = int(self._offsets[self.size])
        needed = used + int((pending.ends[:more] - pending.starts[:more]).sum())
        self._reserve(capacity, max(needed, 2 * used, len(self._data)))

    def _reserve(self, capacity: int, data_bytes: int) -> None:
        if data_bytes > len(self._data):
            self._data = _enlarged(self._data[: self._offsets[self.size]], data_bytes)
        if capacity > len(self._hashes):
            self._offsets = _enlarged(self._offsets[: self.size + 1], capacity + 1)
            self._hashes = _enlarged(self.hashes, capacity)
            self._counts = _enlarged(self.counts, capacity)
            self._slots = None


def _enlarged(used: NDArray[_Scalar], length: int) -> NDArray[_Scalar]:
    larger = np.empty(length, used.dtype)
    larger[: len(used)] = used
    return larger
