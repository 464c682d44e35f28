"""This module lists the words that the rules for message patterns know, by their role.

The lists hold English and general computing terms, and nothing from a particular program. Stores
keep patterns as text, so a change here makes some old kinds of message look new.
"""

import string

import numpy as np

from sketches._core.jit.compiled import Bytes, Words, inlined
from sketches._core.jit.intrinsics import byte_at, word_at

OTHER, TERM, UNIT, VALUE, DATE, DESCRIPTIVE_KEY, USER_NOUN, COMMON_WORD = range(8)

_LISTS = {
    # These are names, although they have a digit.
    TERM: """
        utf8 utf-8 utf16 utf-16 latin1 base64 md5 sha1 sha-1 sha256 sha-256 sha512 crc32 x509 ssh1
        ssh2 ipv4 ipv6 http2 http3 oauth2 pop3 socks4 socks5 s3 ec2 k8s log4j i18n 2fa x86 x86_64
        amd64 arm64 int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 ext3 ext4
    """,
    # These belong to the number before them.
    UNIT: """
        b kb mb gb tb pb kib mib gib tib byte bytes b/s kb/s mb/s gb/s kbps mbps gbps hz khz mhz ghz
        ns us ms s h msec msecs sec secs min mins millis nanoseconds microseconds millisecond
        milliseconds second seconds minute minutes hour hours day days am pm
        utc gmt est edt cst cdt mst mdt pst pdt cet cest eet eest bst ist jst kst msk aest aedt
    """,
    VALUE: "localhost",
    DATE: """
        mon tue wed thu fri sat sun monday tuesday wednesday thursday friday saturday sunday
        jan feb mar apr may jun jul aug sep sept oct nov dec january february march april june july
        august september october november december
    """,
    # The value of such a key says what happened, and not to which object.
    DESCRIPTIVE_KEY: """
        action cause err error event exception level message method msg op operation outcome reason
        result severity state status
    """,
    USER_NOUN: "user username",
    # After "user", these continue the sentence and are not a name.
    COMMON_WORD: """
        a access account accounts address agent already and are as at attempt auth by cache can
        cannot code config context could count credentials data database details did directory does
        doesn email entry exists for found from group groups had has have id if in info input
        interface into invalid is isn left limit list login logoff logon logout lookup mode must
        name no not of on or password permissions preferences profile query quota record request
        requests role roles sent service settings should sign signup space sync table that the
        timeout to token unknown update via was were will with without
    """,
}

ROLES = {word: role for role, words in _LISTS.items() for word in words.split()}
"""This gives the role of each listed word, in lower case."""

_MAX_LENGTH, _SLOT_BITS = 16, 12
_MULTIPLIER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(64 - _SLOT_BITS)
# Setting bit 5 turns a capital into lower case, and makes no two other bytes of words alike.
_CASE_BITS = np.uint64(0x2020202020202020)
_MASKS = np.array([divmod(256**size - 1, 2**64)[::-1] for size in range(17)], np.uint64)


def _hash_table() -> Words:
    """Return a table with linear probing. Each row has the two halves of a word, and its role."""
    table = np.zeros((2**_SLOT_BITS + len(ROLES), 3), np.uint64)
    for word, role in ROLES.items():
        high, low = divmod(int.from_bytes([byte | 0x20 for byte in word.encode()], "little"), 2**64)
        slot = (low ^ high) * int(_MULTIPLIER) % 2**64 >> int(_SHIFT)
        while table[slot, 2] != OTHER:
            slot += 1
        table[slot] = low, high, role
    return table


def _term_lengths() -> Words:
    """Return for each first byte the lengths of the terms, as bits. All digits count as one."""
    lengths = np.zeros(256, np.uint64)
    for term in _LISTS[TERM].split():
        firsts = string.digits if term[0].isdigit() else term[0] + term[0].upper()
        lengths[list(firsts.encode())] |= np.uint64(1 << len(term))
    return lengths


_TABLE, _TERM_LENGTHS = _hash_table(), _term_lengths()


@inlined
def may_be_term(line: Bytes, start: int, end: int) -> bool:
    """Return false only if a word is no term, and no change of its digits would make it one."""
    lengths = _TERM_LENGTHS[np.uint64(byte_at(line, start))]
    return bool(lengths >> np.uint64(min(end - start, 63)) & np.uint64(1))


@inlined
def role_of(line: Bytes, start: int, end: int) -> int:
    """Return the role of a word in any case, or OTHER. This reads 16 bytes from its start."""
    if end - start > _MAX_LENGTH:
        return OTHER
    size = np.uint64(end - start)
    low = (word_at(line, start) | _CASE_BITS) & _MASKS[size, 0]
    high = (word_at(line, start + 8) | _CASE_BITS) & _MASKS[size, 1]
    slot = (low ^ high) * _MULTIPLIER >> _SHIFT
    while _TABLE[slot, 2] != OTHER and (_TABLE[slot, 0] != low or _TABLE[slot, 1] != high):
        slot += np.uint64(1)
    return np.int64(_TABLE[slot, 2])  # type: ignore[return-value]
