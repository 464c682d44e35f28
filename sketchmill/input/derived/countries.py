"""This module derives `country`, from the registries' allocations or from the user's database."""

import functools
import ipaddress
import itertools
import string

import numpy as np

from sketches._core.columns.spans import Spans, joined, look_ahead
from sketches._core.grouping import SPREAD, number_texts
from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import DOT, ZERO
from sketchmill.input.derived.cache import ValueCache
from sketchmill.input.derived.evaluation import Inputs, Labels, labels
from sketchmill.input.derived.geoip import GeoDatabase
from sketchmill.input.values import web
from sketchmill.input.values.text import as_text

_MAPPED_PREFIX = "::ffff:"
_CODES = [None, *map("".join, itertools.product(string.ascii_uppercase, repeat=2))]
_INDICES = {code: index for index, code in enumerate(_CODES)}
_COUNTRIES = labels(_CODES, np.arange(len(_CODES)))
_SLOT_BITS = 22
_RECENT = np.zeros(1 << _SLOT_BITS, np.int64)
"""A slot has the key of an IPv4 address, followed by 16 bits for the index of its country.

Looking an address up takes Python and its lock, and most addresses come again. A slot is one word,
so threads share the table without a lock. Only the pages that are used take memory.
"""


def country(inputs: Inputs) -> Spans:
    """Return the ISO 3166 code of each address. It is missing for a private or unknown one."""
    addresses = web.address(inputs.values)
    if database := inputs.options.geoip:
        return _cache_of(database).map(as_text(addresses)[0])
    keys, slots = np.empty((2, inputs.count), np.int64)
    _find_slots(*addresses, keys, slots)
    found = _RECENT.take(slots)
    codes = found & 0xFFFF
    if len(new := np.flatnonzero(found >> 16 != keys)):
        codes[new] = _look_up(addresses.take(new))
        new = new[keys[new] > 0]
        _RECENT[slots[new]] = keys[new] << 16 | codes[new]
    return Labels.of(_COUNTRIES, codes)


def _look_up(addresses: Spans) -> Integers:
    """Return the index of each address's country in `_CODES`."""
    import iptocc

    indices, first_rows = number_texts(*addresses)
    distinct = addresses.take(first_rows)
    # Splitting one text is several times as fast as making each string from Arrow.
    text = str(joined([distinct.read_only(), b"\n"], len(first_rows))[0].data, "latin-1")
    if len(texts := text.split("\n")[:-1]) != len(first_rows):
        texts = [each or "" for each in as_text(distinct)[0].to_pylist()]
    if ":" in text:
        texts = [_unmapped(each) if ":" in each else each for each in texts]
    codes = map(_INDICES.__getitem__, iptocc.country_code(texts))
    return np.fromiter(codes, np.int64, len(texts)).take(indices)


@inlined
def _ipv4_key(data: Bytes, start: int, end: int) -> int:
    """Return 1 more than the number of an IPv4 address in its usual form, or -1 for other text."""
    address = part = digits = dots = 0
    for position in range(start, end):
        byte = byte_at(data, position)
        if byte == DOT and digits:
            address, part, digits, dots = address << 8 | part, 0, 0, dots + 1
        elif ZERO <= byte <= ZERO + 9 and (part or not digits):
            part, digits = 10 * part + byte - ZERO, digits + 1
        else:
            return -1
        if part > 255 or dots > 3:
            return -1
    return (address << 8 | part) + 1 if dots == 3 and digits else -1


@kernel
def _find_slots(
    data: Bytes, starts: Integers, ends: Integers, keys: Integers, slots: Integers
) -> None:
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        keys[row] = _ipv4_key(data, starts[row], ends[row])
        slots[row] = np.uint64(keys[row]) * SPREAD >> np.uint64(64 - _SLOT_BITS)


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
