"""This module derives `country`, from the registries' allocations or from the user's database."""

import functools
import ipaddress
import itertools
import string

import numpy as np

from sketches._core.columns.spans import Spans, look_ahead
from sketches._core.grouping import number_texts
from sketches._core.hashing.murmur import first_words
from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import (
    VECTOR_BYTES,
    matches,
    prefetch,
    trailing_zeros,
    within,
)
from sketchmill.input.byte_search import DOT, NEWLINE, ZERO
from sketchmill.input.derived.cache import ValueCache
from sketchmill.input.derived.evaluation import Inputs, Labels, labels
from sketchmill.input.derived.geoip import GeoDatabase
from sketchmill.input.values import web
from sketchmill.input.values.text import as_text

_MAPPED_PREFIX = "::ffff:"
_CODES = [None, *map("".join, itertools.product(string.ascii_uppercase, repeat=2))]
_NO_CODE = "--"
_INDICES = np.zeros(1 << 16, np.int64)
"""This has the index in `_CODES` of each pair of letters, read as a little-endian number."""
_INDICES[np.frombuffer("".join(filter(None, _CODES)).encode(), "<u2")] = range(1, len(_CODES))
_COUNTRIES = labels(_CODES, np.arange(len(_CODES)))
_KEY_BITS, _BUCKET_BITS, _CODE_BITS, _WAYS = 60, 19, 10, 8
_TAG_BITS = _KEY_BITS - _BUCKET_BITS
_SLOTS = np.zeros((_WAYS << _BUCKET_BITS) + _WAYS, np.int64)
_RECENT = _SLOTS[-_SLOTS.ctypes.data // _SLOTS.itemsize % _WAYS :]
"""This table remembers the countries of IPv4 addresses. Each bucket fills one cache line.

Looking an address up takes Python and its lock, and most addresses come again. The high bits of an
address's key choose the bucket. A slot has a set bit, the rest of the key and the index of the
country. That is one word, so threads share the table without a lock.
"""
_LOW_HALVES, _SCRAMBLER = 0x0F0F0F0F0F0F0F0F, 0x1E3779B97F4A7C15
_MAX_IPV4_BYTES, _ROWS_AHEAD = 15, 24
_END_MARKS = np.array([*(15 << 8 * (n % 8) + 4 * (n // 8) for n in range(_MAX_IPV4_BYTES)), 0])
"""For each length, this has a set half-byte after the end, which tells "1.1" from "1.10"."""


def country(inputs: Inputs) -> Spans:
    """Return the ISO 3166 code of each address. It is missing for a private or unknown one."""
    addresses = web.address(inputs.values)
    if database := inputs.options.geoip:
        return _cache_of(database).map(as_text(addresses)[0])
    keys, codes = np.empty((2, inputs.count), np.int64)
    _find_keys(*addresses, keys)
    _recall(keys, _RECENT, codes)
    if len(new := np.flatnonzero(codes < 0)):
        codes[new] = found = _look_up(addresses.take(new))
        _remember(keys[new], found, _RECENT)
    return Labels.of(_COUNTRIES, codes)


def _look_up(addresses: Spans) -> Integers:
    """Return the index of each address's country in `_CODES`."""
    import iptocc

    indices, first_rows = number_texts(*addresses)
    distinct = addresses.take(first_rows)
    # Splitting one text is several times as fast as making each string from Arrow.
    data, offsets = distinct._replace(ends=distinct.ends + 1).gathered()
    data[offsets[1:] - 1] = NEWLINE
    text = str(data.data, "latin-1")
    if len(texts := text.split("\n")[:-1]) != len(first_rows):
        texts = [each or "" for each in as_text(distinct)[0].to_pylist()]
    if ":" in text:
        texts = [_unmapped(each) if ":" in each else each for each in texts]
    # Joining the codes takes a third of the time of looking each up in a dictionary.
    codes = "".join([code or _NO_CODE for code in iptocc.country_code(texts)]).encode()
    return _INDICES.take(np.frombuffer(codes, "<u2")).take(indices)


@kernel
def _find_keys(data: Bytes, starts: Integers, ends: Integers, keys: Integers) -> None:
    """Write a key that only one text has, or -1 unless that is up to 15 digits and dots.

    The low four bits tell those characters apart, and are never all set, so no parsing is needed.
    """
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, length, key = starts[row], ends[row] - starts[row], -1
        if length <= _MAX_IPV4_BYTES and start + VECTOR_BYTES <= len(data):
            others = ~(matches(data, start, DOT) | within(data, start, ZERO, ZERO + 9))
            if trailing_zeros(others) >= length:
                first, second = first_words(data, start, length)
                low, high = np.int64(first) & _LOW_HALVES, np.int64(second) & _LOW_HALVES
                halves = int(low | high << 4 | _END_MARKS[np.uint64(length)])
                key = halves * _SCRAMBLER & (1 << _KEY_BITS) - 1
        keys[row] = key


@inlined
def _place_of(key: int) -> tuple[np.uint64, int]:
    """Return the first slot of a key's bucket, and what a slot has above the country's index."""
    return np.uint64((key >> _TAG_BITS) * _WAYS), key & (1 << _TAG_BITS) - 1 | 1 << _TAG_BITS


@kernel
def _recall(keys: Integers, table: Integers, codes: Integers) -> None:
    """Write the index of each key's country, or -1 if the table does not have it."""
    for row in range(len(keys)):
        prefetch(table, (keys[min(row + _ROWS_AHEAD, len(keys) - 1)] >> _TAG_BITS) * _WAYS)
        (first, tag), least = _place_of(max(keys[row], 0)), 1 << _CODE_BITS
        for way in range(_WAYS):  # Of the slot with this tag, only the country's index remains.
            least = min(least, table[first + np.uint64(way)] ^ tag << _CODE_BITS)
        codes[row] = least | -(least >> _CODE_BITS | (keys[row] < 0))


@kernel
def _remember(keys: Integers, codes: Integers, table: Integers) -> None:
    """Put each key in the next slot of its bucket, or in any slot once the bucket is full."""
    for row in range(len(keys)):
        prefetch(table, (keys[min(row + _ROWS_AHEAD, len(keys) - 1)] >> _TAG_BITS) * _WAYS)
        if keys[row] >= 0:
            (first, tag), others, is_known = _place_of(keys[row]), 0, False
            for way in range(_WAYS):
                others += table[first + np.uint64(way)] != 0
                is_known |= table[first + np.uint64(way)] >> _CODE_BITS == tag
            if not is_known:
                way = others if others < _WAYS else row % _WAYS
                table[first + np.uint64(way)] = tag << _CODE_BITS | codes[row]


@functools.lru_cache(2)
def _cache_of(database: GeoDatabase) -> ValueCache:
    find_country = database.open()
    return ValueCache(lambda address: find_country(_unmapped(address)))


def _unmapped(address: str | None) -> str:
    """Return an address, in IPv4's form if it is an IPv4 address as a dual-stack server logs it."""
    if not address or ":" not in address or ":ffff:" not in address.lower():
        return address or ""
    if address.startswith(_MAPPED_PREFIX) and "." in address:
        return address.removeprefix(_MAPPED_PREFIX)
    try:
        return str(ipaddress.IPv6Address(address).ipv4_mapped or address)
    except ValueError:
        return ""
