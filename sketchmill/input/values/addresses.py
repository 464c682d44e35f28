"""These functions parse IPv4 and IPv6 addresses, and test them against networks."""

import ipaddress
from collections.abc import Sequence

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.values.web import address

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_DOT, _COLON, _PERCENT, _ZERO, _LETTER_A = b".:%0a"
# IPv6 writes an IPv4 address after this prefix, as in ::ffff:10.0.0.1.
_MAPPED = bytes(10) + b"\xff\xff"


def in_networks(spans: Spans, networks: Sequence[Network]) -> Flags:
    """Return, for each value, whether it is an address in one of the networks.

    A port, brackets and a zone are ignored, and of a forwarded list the first address is tested.
    """
    # The searches load whole words, so they need room after the last value.
    padded = frozen(np.concatenate([spans.data, np.zeros(64, np.uint8)]))
    return within_networks(*packed_addresses(address(spans._replace(data=padded))), networks)


def packed_addresses(spans: Spans) -> tuple[Bytes, Bytes]:
    """Return the 16 bytes of each bare address, and its version, which is 0 for any other text."""
    packed = np.zeros((len(spans.starts), 16), np.uint8)
    versions = np.zeros(len(packed), np.uint8)
    _parse_addresses(*spans, packed.reshape(-1), versions)
    return packed, versions


def within_networks(packed: Bytes, versions: Bytes, networks: Sequence[Network]) -> Flags:
    """Return, for each result of `packed_addresses`, whether it lies in one of the networks."""
    high, low = packed.view(">u8").T.astype(np.uint64, order="C")
    found = np.zeros(len(packed), bool)
    for network in networks:
        first, mask = network.network_address.packed, network.netmask.packed
        if network.version == 4:
            first, mask = _MAPPED + first, b"\xff" * 12 + mask
        wanted, bits = np.frombuffer(first, ">u8"), np.frombuffer(mask, ">u8")
        is_inside = (high & bits[0] == wanted[0]) & (low & bits[1] == wanted[1])
        found |= is_inside & (versions >= network.version)
    return found


@inlined
def _parse_ipv4(data: Bytes, start: int, end: int, packed: Bytes, target: int) -> bool:
    count = value = digits = 0
    for position in range(start, end + 1):
        byte = byte_at(data, position) if position < end else _DOT
        if byte == _DOT:
            if digits == 0 or value > 255 or count == 4:
                return False
            packed[target + count] = value
            count, value, digits = count + 1, 0, 0
        elif _ZERO <= byte <= _ZERO + 9 and digits < 3:
            value, digits = 10 * value + byte - _ZERO, digits + 1
        else:
            return False
    return count == 4


@inlined
def _hex_digit(byte: int) -> int:
    if _ZERO <= byte <= _ZERO + 9:
        return byte - _ZERO
    return (byte | 32) - _LETTER_A + 10 if _LETTER_A <= (byte | 32) <= _LETTER_A + 5 else -1


@inlined
def _parse_ipv6(data: Bytes, start: int, end: int, packed: Bytes, target: int) -> bool:
    filled, gap, position = 0, -1, start
    if end - start >= 2 and data[start] == _COLON and data[start + 1] == _COLON:
        gap, position = 0, start + 2
    while position < end:
        first, value = position, 0
        while position < min(end, first + 4) and _hex_digit(byte_at(data, position)) >= 0:
            value, position = 16 * value + _hex_digit(byte_at(data, position)), position + 1
        if position < end and data[position] == _DOT:
            if filled > 12 or not _parse_ipv4(data, first, end, packed, target + filled):
                return False
            filled += 4
            break
        if position == first or filled == 16:
            return False
        packed[target + filled], packed[target + filled + 1] = value >> 8, value & 255
        filled += 2
        if position < end:
            if data[position] != _COLON or position + 1 == end:
                return False
            position += 1
            if data[position] == _COLON and gap < 0:
                gap, position = filled, position + 1
    if gap < 0 or filled == 16:
        return gap < 0 and filled == 16
    # The groups after "::" belong at the end.
    for index in range(filled - 1, gap - 1, -1):
        packed[target + index + 16 - filled] = packed[target + index]
        packed[target + index] = 0
    return True


@kernel
def _parse_addresses(
    data: Bytes, starts: Integers, ends: Integers, packed: Bytes, versions: Bytes
) -> None:
    """Write 16 bytes for each address, and its version, which stays 0 for any other text."""
    for row in range(len(starts)):
        start, end, target = starts[row], ends[row], 16 * row
        if _parse_ipv4(data, start, end, packed, target + 12):
            packed[target + 10] = packed[target + 11] = 255
            versions[row] = 4
            continue
        packed[target + 12 : target + 16] = 0
        stop = start
        while stop < end and data[stop] != _PERCENT:
            stop += 1
        if _parse_ipv6(data, start, stop, packed, target):
            versions[row] = 6
