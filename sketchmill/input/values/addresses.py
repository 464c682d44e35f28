"""These functions parse IPv4 and IPv6 addresses, name their networks, and test them."""

import ipaddress
from collections.abc import Sequence

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.values.web import address

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_DOT, _COLON, _PERCENT, _SLASH, _ZERO, _LETTER_A = b".:%/0a"
_IPV4_END, _IPV6_END = (np.frombuffer(text, np.uint8) for text in (b"0/24", b"::/48"))
_LONGEST_NETWORK = len("ffff:ffff:ffff::/48")
# IPv6 writes an IPv4 address after this prefix, as in ::ffff:10.0.0.1.
_MAPPED = bytes(10) + b"\xff\xff"


def in_networks(spans: Spans, networks: Sequence[Network]) -> Flags:
    """Return, for each value, whether it is an address in one of the networks.

    A port, brackets and a zone are ignored, and of a forwarded list the first address is tested.
    A value that is itself a network, such as 10.1.2.0/24, passes if all its addresses would.
    """
    spans, lengths = _bare(spans), np.full(len(spans.starts), 128)
    ends = spans.ends.copy()
    _cut_prefix_lengths(spans.data, spans.starts, ends, lengths)
    packed, versions = packed_addresses(spans._replace(ends=ends))
    if (lengths == 128).all():
        return within_networks(packed, versions, networks)
    lengths[versions == 4] += 96
    found = np.zeros(len(packed), bool)
    for network in networks:
        is_small = lengths >= network.prefixlen + 128 - network.max_prefixlen
        found |= is_small & within_networks(packed, versions, [network])
    return found


def networks_of(spans: Spans) -> Spans:
    """Return the /24 or /48 of each address, as "192.0.2.0/24". Any other text has none.

    Addresses are read as by `in_networks`, and one that IPv6 has mapped counts as IPv4.
    """
    packed, versions = packed_addresses(_bare(spans))
    target = np.empty(_LONGEST_NETWORK * len(packed) + 64, np.uint8)
    offsets = np.zeros(len(packed) + 1, np.int64)
    _write_networks(packed.reshape(-1), versions, target, offsets)
    return Spans(frozen(target), offsets[:-1].copy(), offsets[1:].copy())


def _bare(spans: Spans) -> Spans:
    # The searches load whole words, so they need room after the last value.
    if spans.ends.max(initial=0) + 64 > len(spans.data):
        spans = spans._replace(data=np.concatenate([spans.data, np.zeros(64, np.uint8)]))
    return address(spans._replace(data=frozen(spans.data)))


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
def parse_ipv4(data: Bytes, start: int, end: int, packed: Bytes, target: int) -> bool:
    """Write the 4 bytes of an IPv4 address at `target`, and return whether the text is one."""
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
def hex_digit(byte: int) -> int:
    """Return the value of a hexadecimal digit, or -1 for any other byte."""
    if _ZERO <= byte <= _ZERO + 9:
        return byte - _ZERO
    return (byte | 32) - _LETTER_A + 10 if _LETTER_A <= (byte | 32) <= _LETTER_A + 5 else -1


@inlined
def parse_ipv6(data: Bytes, start: int, end: int, packed: Bytes, target: int) -> bool:
    """Write the 16 bytes of an IPv6 address over zeros, and return whether the text is one."""
    filled, gap, position = 0, -1, start
    if end - start >= 2 and data[start] == _COLON and data[start + 1] == _COLON:
        gap, position = 0, start + 2
    while position < end:
        first, value = position, 0
        while position < min(end, first + 4) and hex_digit(byte_at(data, position)) >= 0:
            value, position = 16 * value + hex_digit(byte_at(data, position)), position + 1
        if position < end and data[position] == _DOT:
            if filled > 12 or not parse_ipv4(data, first, end, packed, target + filled):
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
        if parse_ipv4(data, start, end, packed, target + 12):
            packed[target + 10] = packed[target + 11] = 255
            versions[row] = 4
            continue
        packed[target + 12 : target + 16] = 0
        stop = start
        while stop < end and data[stop] != _PERCENT:
            stop += 1
        if parse_ipv6(data, start, stop, packed, target):
            versions[row] = 6


@kernel
def _cut_prefix_lengths(data: Bytes, starts: Integers, ends: Integers, lengths: Integers) -> None:
    """Cut an ending such as "/24" from each value that has one, and write its number."""
    for row in range(len(starts)):
        position, length, scale = ends[row] - 1, 0, 1
        while position > starts[row] and scale < 1000 and 0 <= byte_at(data, position) - _ZERO <= 9:
            length += scale * (byte_at(data, position) - _ZERO)
            position, scale = position - 1, 10 * scale
        if scale > 1 and byte_at(data, position) == _SLASH:
            ends[row], lengths[row] = position, length


@inlined
def write_text(text: Bytes, target: Bytes, used: int) -> int:
    """Write a text at `used`, and return its end."""
    for index in range(len(text)):
        target[used + index] = text[index]
    return used + len(text)


@inlined
def _write_digits(value: int, base: int, target: Bytes, used: int) -> int:
    scale = 1
    while scale * base <= value:
        scale *= base
    while scale:
        digit = value // scale % base
        target[used] = _ZERO + digit if digit < 10 else _LETTER_A + digit - 10
        used, scale = used + 1, scale // base
    return used


@inlined
def write_network(packed: Bytes, start: int, target: Bytes, used: int) -> int:
    """Write the network of the 16 bytes at `start` in its canonical form, and return its end."""
    is_mapped = True
    for index in range(12):
        is_mapped &= byte_at(packed, start + index) == (0 if index < 10 else 255)
    if is_mapped:
        for index in range(12, 15):
            used = _write_digits(byte_at(packed, start + index), 10, target, used)
            target[used] = _DOT
            used += 1
        return write_text(_IPV4_END, target, used)
    # The five groups that are cut off are always the longest run of zeros (RFC 5952).
    end = start + 6
    while end > start and packed[end - 1] == 0 and packed[end - 2] == 0:
        end -= 2
    for position in range(start, end, 2):
        if position > start:
            target[used] = _COLON
            used += 1
        group = 256 * byte_at(packed, position) + byte_at(packed, position + 1)
        used = _write_digits(group, 16, target, used)
    return write_text(_IPV6_END, target, used)


@kernel
def _write_networks(packed: Bytes, versions: Bytes, target: Bytes, offsets: Integers) -> None:
    for row in range(len(versions)):
        used = offsets[row]
        offsets[row + 1] = write_network(packed, 16 * row, target, used) if versions[row] else used
