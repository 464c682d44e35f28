"""These kernels find the personal data within any text, and write the text without it.

A first step marks the bytes of user names and email addresses. A second step copies the text, with
a placeholder for each run of marked bytes, and the network in place of each IP address. Text that
has been masked does not change when it is masked again.
"""

import functools
import string
from collections.abc import Iterable

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import (
    BACKSLASH,
    CLOSE_BRACE,
    CLOSE_BRACKET,
    COLON,
    DASH,
    DOT,
    EQUALS,
    OPEN_BRACE,
    OPEN_BRACKET,
    QUOTE,
    SLASH,
    SPACE,
    ZERO,
)
from sketchmill.input.derived.pattern_tokens import COMMON_WORD, USER_NOUN, is_user_name, role_of
from sketchmill.input.detect.vocabulary import USER_ENDINGS, USER_FIELDS
from sketchmill.input.values.addresses import (
    hex_digit,
    parse_ipv4,
    parse_ipv6,
    write_network,
    write_text,
)

USER, EMAIL = "<user>", "<email>"
"""These are the placeholders of a user's name and of an email address."""

_USER_MARK, _JSON_MARK, _EMAIL_MARK, _LABEL_MARK = range(1, 5)
_PADDING = 64
# No text grows more than the 5 in {"uid":5}, which becomes a placeholder in quotes.
_MAX_GROWTH = len(USER) + 2
_MAX_KEY, _MAX_NAME, _MAX_ADDRESS = 40, 256, 52
_AT, _PERCENT, _APOSTROPHE, _STAR = b"@%'*"

_DIGIT, _LOWER, _UPPER, _NOT_ASCII, _IN_MAILBOX, _ENDS_NAME, _IN_ADDRESS, _TRIGGER = (
    1 << bit for bit in range(8)
)
_LETTER = _LOWER | _UPPER
_ALPHANUMERIC = _LETTER | _DIGIT


def _byte_classes() -> Bytes:
    members = {
        _DIGIT: string.digits.encode(),
        _LOWER: string.ascii_lowercase.encode(),
        _UPPER: string.ascii_uppercase.encode(),
        _NOT_ASCII: range(128, 256),
        _IN_MAILBOX: [*(string.ascii_letters + string.digits + "._-+'").encode(), *range(128, 256)],
        _ENDS_NAME: [*range(SPACE + 1), *b'"&,;|()[]{}'],
        _IN_ADDRESS: (string.hexdigits + ".:").encode(),
        _TRIGGER: b"@%=: \\",
    }
    classes = np.zeros(256, np.uint8)
    for bit, each in members.items():
        classes[list(each)] |= bit
    return classes


def _key_hashes(names: Iterable[str]) -> Integers:
    """Return the hashes that `_is_user_key` computes, from the end of a key to its start."""
    hashes = (
        functools.reduce(lambda total, byte: (131 * total + byte) % 2**48, name.encode()[::-1], 0)
        for name in names
    )
    return np.array(list(hashes), np.int64)


_CLASSES = _byte_classes()
_FIELD_HASHES, _ENDING_HASHES = _key_hashes(USER_FIELDS), _key_hashes(USER_ENDINGS)
(
    _USER, _JSON_USER, _EMAIL, _VARIABLE, _NULL, _SCHEME_END, _NO_IDENT, _UNICODE_AT, _HEX_AT,
    _FOR, _INVALID, _PASSWORD_FOR, _KEY_FOR, _FROM, _LOGGED, _VERSION, _REVISION,
) = (
    np.frombuffer(text.encode(), np.uint8)
    for text in (
        USER, f'"{USER}"', EMAIL, "<*>", "null", "://", " - ", "\\u0040", "\\x40",
        "for ", "nvalid ", "password for", "publickey for", " from ", " logged ", "ersion ", "rv:",
    )
)  # fmt: skip


def masked(texts: Spans, users: Iterable[Spans] = (), hosts: Iterable[Spans] = ()) -> Spans:
    """Return some texts without their addresses, email addresses and user names.

    Each of `users` has a name for each text, which a parser has found in it. Each of `hosts` has
    a client likewise, which loses its first label if it is a name such as pc7.example.net.
    """
    data, offsets = texts.gathered()
    data = frozen(np.concatenate([data, np.zeros(_PADDING, np.uint8)]))
    offsets, marks = np.array(offsets), np.zeros(len(data), np.uint8)
    for mark, columns in ((_LABEL_MARK, map(_first_labels, hosts)), (_USER_MARK, users)):
        for parts in columns:
            # An envelope or an escape makes a parser copy a value, which must then be searched for.
            is_within = (texts.starts <= parts.starts) & (parts.ends <= texts.ends)
            is_within &= parts.data.ctypes.data == texts.data.ctypes.data
            places = np.where(is_within, parts.starts - texts.starts, -1)
            _mark_parts(data, offsets, *parts.read_only(), places, mark, marks)
    _mark_names(data, offsets, marks)
    target = np.empty(_MAX_GROWTH * len(data), np.uint8)
    edges, scratch = np.zeros(len(offsets), np.int64), np.zeros(_MAX_ADDRESS + 2, np.uint8)
    _rewrite(data, offsets, marks, scratch, np.zeros(16, np.uint8), target, edges)
    return Spans(frozen(target[: edges[-1] + _PADDING].copy()), edges[:-1].copy(), edges[1:].copy())


def _first_labels(hosts: Spans) -> Spans:
    ends = hosts.starts.copy()
    _find_first_labels(*hosts.read_only(), ends)
    return hosts._replace(ends=ends)


@inlined
def _is(byte: int, classes: int) -> bool:
    return bool(_CLASSES[np.uint64(byte)] & classes != 0)


@inlined
def _peek(data: Bytes, position: int, start: int, end: int) -> int:
    """Return the byte at a position, or 0 if that lies outside the text."""
    return byte_at(data, position) if start <= position < end else 0


@inlined
def _has(data: Bytes, position: int, start: int, end: int, text: Bytes) -> bool:
    index = 0 if start <= position and position + len(text) <= end else len(text) + 1
    while index < len(text) and data[position + index] == text[index]:
        index += 1
    return index == len(text)


@inlined
def _unescaped(data: Bytes, position: int, end: int) -> tuple[int, int]:
    """Return the byte at a position and its width, which is 3 for %40 and 5 for %2540."""
    byte, width = byte_at(data, position) if position < end else 0, 1
    while byte == _PERCENT and width < 5 and position + width + 2 <= end:
        high = hex_digit(byte_at(data, position + width))
        low = hex_digit(byte_at(data, position + width + 1))
        if high < 0 or low < 0:
            break
        byte, width = 16 * high + low, width + 2
    return byte, width


@inlined
def _unescaped_before(data: Bytes, start: int, position: int) -> tuple[int, int]:
    """Return the byte that ends at a position and its width, as `_unescaped` reads it."""
    for width in range(3, 6, 2):
        if position - width >= start and data[position - width] == _PERCENT:
            byte, found = _unescaped(data, position - width, position)
            if found == width:
                return byte, width
    return _peek(data, position - 1, start, position), 1


@kernel
def _find_first_labels(data: Bytes, starts: Integers, ends: Integers, label_ends: Integers) -> None:
    """Write the end of the first label of each host name that has three labels or more."""
    for row in range(len(starts)):
        dots, first, is_name = 0, starts[row], False
        for position in range(starts[row], ends[row]):
            byte = byte_at(data, position)
            if byte == DOT:
                dots, first = dots + 1, first if dots else position
            elif byte == SPACE:
                break
            is_name = _is(byte, _LETTER)
        if dots >= 2 and is_name:
            label_ends[row] = first


@kernel
def _mark_parts(
    data: Bytes, offsets: Integers, parts: Bytes, starts: Integers, ends: Integers,
    places: Integers, mark: int, marks: Bytes,
) -> None:  # fmt: skip
    """Mark a part of each text: at its place, or if that is -1, wherever it is a whole word."""
    for row in range(len(starts)):
        start, end, length = offsets[row], offsets[row + 1], ends[row] - starts[row]
        if length and places[row] >= 0:
            marks[start + places[row] : start + places[row] + length] = mark
        elif length:
            name = parts[starts[row] : starts[row] + min(length, _MAX_NAME)]
            for position in range(start, end - length + 1):
                if _has(data, position, start, end, name) and not (
                    _is(_peek(data, position - 1, start, end), _ALPHANUMERIC)
                    or _is(_peek(data, position + length, start, end), _ALPHANUMERIC)
                ):
                    marks[position : position + length] = mark


@inlined
def _mark_email(data: Bytes, start: int, end: int, at: int, domain: int, marks: Bytes) -> None:
    """Mark the email address whose sign lies from `at` to `domain`, or the name in ann@10.0.0.1."""
    first = at
    while first > max(start, at - _MAX_NAME):
        byte, width = _unescaped_before(data, start, first)
        if not _is(byte, _IN_MAILBOX):
            break
        first -= width
    if _peek(data, first - 1, start, end) == BACKSLASH and first + 1 < at:
        first += 1  # The letter belongs to an escape, such as that of a line break in JSON.
    while first < at and data[first] == _APOSTROPHE:
        first += 1
    position, last, dots, letters = domain, domain, 0, -1
    while position < min(end, domain + _MAX_NAME):
        byte, width = _unescaped(data, position, end)
        if byte == DOT:
            dots, letters = dots + 1, 0
        elif _is(byte, _LETTER | _NOT_ASCII):
            letters += letters >= 0
        elif _is(byte, _DIGIT) or byte == DASH:
            letters = -1
        else:
            break
        position += width
        last = position if letters >= 2 else last
    # These are an image for dense screens, as in logo@2x.png, and a package, as in vue@3.4.1.js.
    after_digit = _peek(data, domain + 1, start, end) if _is(data[domain], _DIGIT) else 0
    is_image = after_digit == ord("x") and _peek(data, domain + 2, start, end) == DOT
    if first < at and last > domain and not is_image and after_digit != DOT:
        marks[first:last] = _EMAIL_MARK
    elif last == domain and dots >= 3:
        marks[first:at] = _USER_MARK


@inlined
def _is_user_key(data: Bytes, start: int, end: int) -> bool:
    """Return whether the key that ends at `end` names a user's field, as `is_user_field` would."""
    total, position, found = 0, end, False
    while position > end - _MAX_KEY and not found:
        byte, width = _unescaped_before(data, start, position)
        position -= width
        if _is(byte, _ALPHANUMERIC):
            total = (131 * total + (byte | 0x20)) & (2**48 - 1)
            for known in _ENDING_HASHES:
                found |= total == known
        elif byte != DASH and byte != ord("_"):
            for known in _FIELD_HASHES:
                found |= total == known
            if byte != DOT:
                break
    return found


@inlined
def _name_at(data: Bytes, position: int, end: int) -> tuple[int, int]:
    """Return the start and the end of a word, or of the text within quotes, escaped ones too."""
    is_escaped = _peek(data, position, 0, end) == BACKSLASH
    quote, stop = _peek(data, position + is_escaped, 0, end), position
    if quote == QUOTE or quote == _APOSTROPHE:
        position = stop = position + is_escaped + 1
        while stop < end and data[stop] != quote:
            stop += 2 if data[stop] == BACKSLASH and not is_escaped else 1
        stop = min(stop, end)
        return position, stop - (is_escaped and position < stop < end)
    while stop < end and not _is(data[stop], _ENDS_NAME):
        stop += 1
    while stop > position and (
        data[stop - 1] == DOT or data[stop - 1] == COLON or data[stop - 1] == BACKSLASH
    ):
        stop -= 1
    return position, stop


@inlined
def _nested_end(data: Bytes, position: int, end: int) -> int:
    """Return the end of the JSON object or array that begins at a position."""
    depth, is_quoted = 0, False
    while position < end:
        byte, position = byte_at(data, position), position + 1
        if byte == BACKSLASH:
            position += 1
        elif byte == QUOTE:
            is_quoted = not is_quoted
        elif not is_quoted:
            depth += byte == OPEN_BRACE or byte == OPEN_BRACKET
            depth -= byte == CLOSE_BRACE or byte == CLOSE_BRACKET
            if depth == 0:
                break
    return min(position, end)


@inlined
def _value_of_key(data: Bytes, start: int, end: int, sign: int, after: int) -> tuple[int, int, int]:
    """Return the start, end and mark of the value after a "=" or ":", if its key is a user's."""
    closing = _peek(data, sign - 1, start, end)
    key_end = sign - (closing == QUOTE or closing == _APOSTROPHE)
    key_end -= key_end < sign and _peek(data, key_end - 1, start, end) == BACKSLASH
    if not (
        _is(_peek(data, key_end - 1, start, end), _LETTER) and _is_user_key(data, start, key_end)
    ):
        return after, after, _USER_MARK
    is_colon = data[sign] == COLON
    after += is_colon and _peek(data, after, start, end) == SPACE
    mark = _JSON_MARK if is_colon and closing == QUOTE and key_end == sign - 1 else _USER_MARK
    opening = _peek(data, after, start, end)
    if opening == OPEN_BRACE or opening == OPEN_BRACKET:
        return after, _nested_end(data, after, end), mark
    first, last = _name_at(data, after, end)
    if first > after:
        return first, last, _USER_MARK
    is_prose = is_colon and key_end == sign and role_of(data, first, last) == COMMON_WORD
    is_null = last - first == len(_NULL) and _has(data, first, start, end, _NULL)
    return first, first if is_prose or is_null else last, mark


@inlined
def _name_in_url(data: Bytes, position: int, end: int) -> tuple[int, int]:
    """Return the start and the end of the credentials after "://", as in ftp://ann:secret@host."""
    stop = last = position
    while stop < min(end, position + _MAX_NAME) and not _is(data[stop], _ENDS_NAME):
        if data[stop] == SLASH or data[stop] == ord("?"):
            break
        last = stop if data[stop] == _AT else last
        stop += 1
    return position, last


@inlined
def _name_before_time(data: Bytes, start: int, space: int) -> tuple[int, int]:
    """Return the start and the end of the user in an access log's line, before its [time]."""
    for first in range(space - 1, max(start, space - _MAX_NAME), -1):
        if data[first] == DASH and data[first - 1] == SPACE and first == space - 1:
            return space, space
        if _has(data, first - len(_NO_IDENT), start, space, _NO_IDENT):
            return first, space  # A name may have spaces.
    first, is_address = space, False
    while first > max(start, space - _MAX_NAME) and data[first - 1] != SPACE:
        first -= 1
        is_address |= data[first] == COLON or (data[first] == DOT and _is(data[first + 1], _DIGIT))
    return space if is_address or first == start else first, space


@inlined
def _name_in_sentence(data: Bytes, start: int, end: int, space: int) -> tuple[int, int]:
    """Return the start and the end of a name after "user", or after sshd's "password for"."""
    noun = space
    while noun > max(start, space - _MAX_KEY) and _is(data[noun - 1], _LETTER):
        noun -= 1
    is_login = _has(data, space - len(_PASSWORD_FOR), start, end, _PASSWORD_FOR) or _has(
        data, space - len(_KEY_FOR), start, end, _KEY_FOR
    )
    is_noun = role_of(data, noun, space) == USER_NOUN and _peek(data, noun - 1, start, end) != SLASH
    if not (is_login or is_noun):
        return space, space
    first, last = _name_at(data, space + 1, end)
    role = role_of(data, first, last)
    is_name = (
        first > space + 1
        or _has(data, last, start, end, _FROM)
        or _has(data, last, start, end, _LOGGED)
        or (is_noun and _has(data, noun - len(_INVALID), start, end, _INVALID))
        or (role != COMMON_WORD and (is_login or _has(data, noun - len(_FOR), start, end, _FOR)))
        or is_user_name(data, space, first, last, role)
    )
    return first, last if is_name else first


@kernel
def _mark_names(data: Bytes, offsets: Integers, marks: Bytes) -> None:
    """Mark the email addresses, and the user names that their surroundings reveal."""
    for row in range(len(offsets) - 1):
        start, end = offsets[row], offsets[row + 1]
        position = start
        while position < end:
            if not _is(byte_at(data, position), _TRIGGER):
                position += 1
                continue
            byte, width = _unescaped(data, position, end)
            if byte == BACKSLASH and _has(data, position, start, end, _UNICODE_AT):
                byte, width = _AT, len(_UNICODE_AT)
            elif byte == BACKSLASH and _has(data, position, start, end, _HEX_AT):
                byte, width = _AT, len(_HEX_AT)
            first, last, mark = position, position, _USER_MARK
            before = _peek(data, position - 1, start, end) | 0x20
            if byte == _AT:
                _mark_email(data, start, end, position, position + width, marks)
            elif byte == COLON and _has(data, position, start, end, _SCHEME_END):
                first, last = _name_in_url(data, position + len(_SCHEME_END), end)
                width = last + (first < last) - position  # The host is no domain of an email.
            elif byte == EQUALS or byte == COLON:
                first, last, mark = _value_of_key(data, start, end, position, position + width)
            elif data[position] == SPACE and _peek(data, position + 1, start, end) == OPEN_BRACKET:
                if (
                    _is(data[position + 2], _DIGIT)
                    and _peek(data, position + 4, start, end) == SLASH
                ):
                    first, last = _name_before_time(data, start, position)
            elif data[position] == SPACE and (before == ord("r") or before == ord("e")):
                first, last = _name_in_sentence(data, start, end, position)
            is_blank = last - first == 1 and data[first] == DASH
            is_blank |= last - first == len(_VARIABLE) and _has(data, first, start, end, _VARIABLE)
            if first < last and not is_blank:
                marks[first:last] = mark
            position = max(position + width, last)


@inlined
def _is_version(data: Bytes, start: int, first: int) -> bool:
    """Return whether the text before four numbers makes them a version, as in Chrome/126.0.0.0."""
    before = _peek(data, first - 1, start, first)
    if before != SLASH:
        is_word = _is(_peek(data, first - 2, start, first), _LETTER)
        return (
            (before | 0x20 == ord("v") and not is_word)
            or _has(data, first - len(_VERSION), start, first, _VERSION)
            or (_has(data, first - len(_REVISION), start, first, _REVISION)
                and not _is(_peek(data, first - len(_REVISION) - 1, start, first), _LETTER))
        )  # fmt: skip
    # A product's name is a word of its own with a capital. Squid's DIRECT/10.0.0.1 is none.
    name, classes = first - 1, 0
    while name > start and (_is(data[name - 1], _ALPHANUMERIC) or data[name - 1] == DASH):
        name -= 1
        classes |= _CLASSES[data[name]]
    opening = _peek(data, name - 1, start, first)
    is_word = _is(opening, _ENDS_NAME) or opening == ord("+")
    return is_word and classes & _UPPER != 0 and (classes & _LOWER != 0 or first - name <= 4)


@inlined
def _ipv4_end(data: Bytes, start: int, end: int, first: int, text: Bytes, packed: Bytes) -> int:
    """Parse the IPv4 address at `first`. Return its end, or `first` if there is none."""
    position, size, dots = first, 0, 0
    while size < _MAX_ADDRESS:
        byte, width = _unescaped(data, position, end)
        if byte == DOT and dots < 3:
            dots += 1
        elif not _is(byte, _DIGIT):
            break
        text[size] = byte
        position, size = position + width, size + 1
    if dots < 3 or not parse_ipv4(text, 0, size, packed, 12):
        return first
    # A fifth number makes an object identifier or a version, unless it is a port, as in netstat.
    digits = 0
    while _peek(data, position, start, end) == DOT and digits < _MAX_KEY:
        if not _is(_peek(data, position + digits + 1, start, end), _DIGIT):
            break
        digits += 1
    has_port = _peek(data, position, start, end) == COLON
    if digits == 1 or (not has_port and _is_version(data, start, first)):
        return first
    packed[:10], packed[10:12] = 0, 255
    return position


@inlined
def _ipv6_end(data: Bytes, end: int, first: int, text: Bytes, packed: Bytes) -> int:
    """Parse the IPv6 address at `first`. Return its end, or `first` if there is none."""
    position, size, colons, run, longest, classes = first, 0, 0, 0, 0, 0
    while size < _MAX_ADDRESS:
        byte, width = _unescaped(data, position, end)
        if not _is(byte, _IN_ADDRESS):
            break
        text[size], classes = byte, classes | _CLASSES[byte]
        colons, run = colons + (byte == COLON), run + 1 if hex_digit(byte) >= 0 else 0
        position, size, longest = position + width, size + 1, max(longest, run)
    # Clocks and fingerprints have only short groups, and Face::add in C++ has no digit.
    if colons < 2 or not classes & _DIGIT or (longest < 3 and text[0] != COLON):
        return first
    # A port, a full stop or the start of a word may have been taken along.
    for length in range(size, 2, -1):
        following = _unescaped(data, position, end)[0]
        if not _is(following, _ALPHANUMERIC):
            packed[:] = 0
            if parse_ipv6(text, 0, length, packed, 0):
                return position
        position -= _unescaped_before(data, first, position)[1]
    return first


@inlined
def _prefix_length(data: Bytes, position: int, end: int) -> int:
    """Return the number in a text such as "/24" at a position, or 128 if there is none."""
    length, stop = 0, position + 1
    while stop < min(end, position + 4) and _is(data[stop], _DIGIT):
        length, stop = 10 * length + byte_at(data, stop) - ZERO, stop + 1
    return length if stop > position + 1 and data[position] == SLASH else 128


@inlined
def _is_network(packed: Bytes, is_ipv4: bool, prefix_length: int) -> bool:
    """Return whether an address and its prefix are a network that is no smaller than ours."""
    is_first = True
    for index in range(15 if is_ipv4 else 6, 16):
        is_first &= packed[index] == 0
    return is_first and prefix_length <= (24 if is_ipv4 else 48)


@inlined
def _next_candidate(data: Bytes, position: int, end: int) -> int:
    """Return the start of the next word with an escape, or with enough dots or colons, or `end`."""
    first, signs = position, 0
    while position < end and signs < 3:
        byte, position = byte_at(data, position), position + 1
        if byte == DOT or byte == COLON or byte == _PERCENT:
            signs += 1 if byte == DOT else 2 if byte == COLON else 3
        elif not _is(byte, _ALPHANUMERIC) and byte != BACKSLASH:
            first, signs = position, 0
    return first if signs >= 3 else end


@kernel
def _rewrite(
    data: Bytes, offsets: Integers, marks: Bytes, scratch: Bytes, packed: Bytes, target: Bytes,
    edges: Integers,
) -> None:  # fmt: skip
    """Copy each text, with placeholders for its marked bytes and networks for its addresses."""
    used = 0
    for row in range(len(offsets) - 1):
        start, end = offsets[row], offsets[row + 1]
        position, previous, is_in_number = start, 0, False
        candidate = _next_candidate(data, start, end)
        while position < end:
            mark = byte_at(marks, position)
            if mark:
                if mark == _LABEL_MARK:
                    target[used] = _STAR
                    used += 1
                elif mark == _EMAIL_MARK:
                    used = write_text(_EMAIL, target, used)
                else:
                    used = write_text(_USER if mark == _USER_MARK else _JSON_USER, target, used)
                while position < end and marks[position] == mark:
                    position += 1
                previous, is_in_number = 0, False
                continue
            if position < candidate:
                while position < candidate and marks[position] == 0:
                    target[np.uint64(used)] = byte_at(data, position)
                    position, used = position + 1, used + 1
                previous, is_in_number = 0, False
                continue
            byte, width = _unescaped(data, position, end)
            last, is_ipv4 = position, False
            if _is(byte, _DIGIT) and not is_in_number:
                last = _ipv4_end(data, start, end, position, scratch, packed)
                is_ipv4 = last > position
            if not is_ipv4 and _is(byte, _IN_ADDRESS) and not _is(previous, _ALPHANUMERIC):
                last = _ipv6_end(data, end, position, scratch, packed)
            if last > position and not _is_network(
                packed, is_ipv4, _prefix_length(data, last, end)
            ):
                used, position = write_network(packed, 0, target, used), last
                previous, is_in_number = ZERO, True
                continue
            for index in range(position, max(last, position + width)):
                target[used] = data[index]
                used += 1
            position = max(last, position + width)
            is_in_number = _is(byte, _DIGIT) or (byte == DOT and _is(previous, _DIGIT))
            # The letter of an escape such as \n is no part of the next word.
            previous = 0 if previous == BACKSLASH else byte
            if width == 1 and not _is(byte, _ALPHANUMERIC | _IN_ADDRESS) and byte != BACKSLASH:
                candidate = _next_candidate(data, position, end)
        edges[row + 1] = used
