"""These functions find the tokens of a message's line, and decide which of them are variable.

They read a copy of the line with MARGIN line feeds on each side, so they can look ahead and behind
without checking the position. In that copy, each byte outside ASCII is replaced by the class of its
character: ALPHABETIC, UNSPACED or PUNCTUATION.

The lists of words hold English and general computing terms, and nothing from a particular program.
Stores keep patterns as text, so a change to them makes some old kinds of message look new.
"""

import string

import numpy as np

from sketches._core.jit.compiled import Bytes, Words, inlined
from sketches._core.jit.intrinsics import VECTOR_BYTES, byte_at, trailing_zeros, within, word_at
from sketchmill.input.byte_search import COLON, COMMA, SLASH, SPACE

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
MARGIN = VECTOR_BYTES
LINE_FEED, EQUALS = b"\n="
# Chinese, Japanese and Thai have no spaces between words, so their letters must end a word, or
# one number would hide a whole sentence. All letters of three or four bytes are treated so.
ALPHABETIC, UNSPACED, PUNCTUATION = 0x80, 0x81, 0x82

BLANK, WORD, LETTER, DIGIT, UPPER, LOWER, HEX, NOT_HEX_LETTER = (1 << bit for bit in range(8))
DOT, SEPARATOR, AT, QUOTE, OPENING, CLOSING, JOINER = (1 << bit for bit in range(8, 15))
ENDS_VALUE, ENDS_PATH, ENDS_QUERY, OPERATOR = (1 << bit for bit in range(15, 19))

_BLANKS = "".join(map(chr, [*range(SPACE + 1), 0x7F]))
_LETTERS = string.ascii_letters + "_" + chr(ALPHABETIC)
_ENDS = _BLANKS + chr(PUNCTUATION) + "\"'`>)"
_MEMBERS = {
    BLANK: _BLANKS,
    WORD: _LETTERS + string.digits + "/\\@$%+~-",
    LETTER: _LETTERS,
    DIGIT: string.digits,
    UPPER: string.ascii_uppercase,
    LOWER: string.ascii_lowercase,
    HEX: string.hexdigits,
    NOT_HEX_LETTER: "".join(chr(byte) for byte in range(256) if chr(byte) not in "abcdefABCDEF"),
    DOT: ".",
    SEPARATOR: "/\\",
    AT: "@",
    QUOTE: "\"'`",
    OPENING: "([{<",
    CLOSING: ")]}>",
    JOINER: " ,:;#|=/+-",
    ENDS_VALUE: _ENDS + ",;|?&]}",
    ENDS_PATH: _ENDS + ",;|?&]}<([{",
    ENDS_QUERY: _ENDS + "<",
    OPERATOR: "=!<>",
}
_CLASSES = np.zeros(256, np.int64)
for _class, _characters in _MEMBERS.items():
    _CLASSES[list(_characters.encode("latin-1"))] |= _class

_DOT, _BACKSLASH, _OPEN, _ESCAPE = b".\\(\x1b"
_SCHEME_END, _CALL, _EXCEPTION, _ERROR, _LOCAL, _INTERNAL, _ED, _ING, _ION = (
    np.frombuffer(text, np.uint8)
    for text in b":// () Exception Error .local .internal ed ing ion".split()
)
_MAX_QUOTED_SPACES = 2
# "facade" and "decade" are words, and a short commit hash has seven characters.
_MIN_HEX_LETTERS = 7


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


@inlined
def classes_at(line: Bytes, position: int) -> int:
    """Return the classes of the byte at a position, as bits."""
    return int(_CLASSES[np.uint64(byte_at(line, position))])


@inlined
def _has(line: Bytes, position: int, text: Bytes) -> bool:
    index = 0
    while index < len(text) and byte_at(line, position + index) == byte_at(text, index):
        index += 1
    return index == len(text)


@inlined
def _ends_with(line: Bytes, start: int, end: int, text: Bytes) -> bool:
    return end - start >= len(text) and _has(line, end - len(text), text)


@inlined
def _trimmed(line: Bytes, start: int, end: int) -> int:
    """Return the end of a token without the full stops and colons that follow it in a sentence."""
    while end > start and (byte_at(line, end - 1) == _DOT or byte_at(line, end - 1) == COLON):
        end -= 1
    return end


@inlined
def blank_end(line: Bytes, start: int) -> int:
    """Return the end of a blank byte, or of the terminal's colour code that begins with it."""
    if byte_at(line, start) == _ESCAPE and byte_at(line, start + 1) == ord("["):
        end = start + 2
        while classes_at(line, end) & DIGIT or byte_at(line, end) == ord(";"):
            end += 1
        if byte_at(line, end) == ord("m"):
            return end + 1
    return start + 1


@inlined
def _joins_word(line: Bytes, dot: int) -> bool:
    after = byte_at(line, dot + 1)
    if after == SLASH or (after == _DOT and byte_at(line, dot + 2) == SLASH):
        return True
    return classes_at(line, dot + 1) & WORD != 0 and byte_at(line, dot - 1) != _DOT


@inlined
def _scan_alphanumeric(line: Bytes, start: int) -> tuple[int, int]:
    """Return the length of a run of up to 32 ASCII letters and digits, and its bytes' classes.

    A loop over the bytes would mispredict the end of nearly every word.
    """
    digits = within(line, start, ord("0"), ord("9"))
    lower, upper = within(line, start, ord("a"), ord("z")), within(line, start, ord("A"), ord("Z"))
    hex_letters = within(line, start, ord("a"), ord("f")) | within(line, start, ord("A"), ord("F"))
    length = trailing_zeros(~(digits | lower | upper))
    run = (1 << length) - 1
    found = DIGIT * (digits & run != 0) | LOWER * (lower & run != 0) | UPPER * (upper & run != 0)
    return length, found | NOT_HEX_LETTER * (run & ~hex_letters != 0)


@inlined
def scan_word(line: Bytes, start: int) -> tuple[int, int]:
    """Return the end of the word here, or `start` if there is none, and its bytes' classes.

    The classes WORD, LETTER and HEX may be left out.
    """
    end, found = start, 0
    while True:
        length, classes = _scan_alphanumeric(line, end)
        end, found = end + length, found | classes
        classes = classes_at(line, end)
        if not (classes & WORD or (classes & DOT and _joins_word(line, end))):
            return end, found
        end, found = end + 1, found | classes


@inlined
def follows_equals(line: Bytes, start: int) -> bool:
    """Return whether a value begins here, as in "a=b" or "a = b" but not in a comparison."""
    if byte_at(line, start) == EQUALS:
        return False
    if byte_at(line, start - 1) == EQUALS:
        return not classes_at(line, start - 2) & OPERATOR
    return (
        byte_at(line, start - 2) == EQUALS
        and byte_at(line, start - 1) == SPACE
        and byte_at(line, start - 3) == SPACE
    )


@inlined
def follows_key(line: Bytes, key_end: int, start: int) -> bool:
    """Return whether only "=" or ":" lies between a key, which may be quoted, and this position."""
    position = key_end + (byte_at(line, key_end) == ord('"'))
    position += byte_at(line, position) == SPACE
    if byte_at(line, position) != EQUALS and byte_at(line, position) != COLON:
        return False
    return start == position + 1 or (start == position + 2 and byte_at(line, start - 1) == SPACE)


@inlined
def _closing_quote(line: Bytes, start: int) -> int:
    """Return the position of the quote that closes this one, or `start` if it opens nothing."""
    if classes_at(line, start - 1) & WORD:
        return start
    end = start + 1
    while byte_at(line, end) != byte_at(line, start):
        if byte_at(line, end) == LINE_FEED:
            return start
        end += 1 + (byte_at(line, end) == _BACKSLASH)
    return start if classes_at(line, end + 1) & WORD else end


@inlined
def _is_quoted_text(line: Bytes, start: int, close: int) -> bool:
    """Return whether quotes hold a JSON key, a sentence, a command or the whole message."""
    before = byte_at(line, start - 1 - (byte_at(line, start - 1) == SPACE))
    if byte_at(line, close + 1) == COLON and (before == COMMA or before == ord("{")):
        return True
    spaces, capitals_end = 0, start + 1
    for position in range(start, close):
        spaces += byte_at(line, position) == SPACE
    while classes_at(line, capitals_end) & UPPER:
        capitals_end += 1
    return (
        spaces > _MAX_QUOTED_SPACES
        or (capitals_end > start + 1 and byte_at(line, capitals_end) == SPACE)
        or (start == MARGIN and byte_at(line, close + 1) == LINE_FEED)
    )


@inlined
def _value_end(line: Bytes, start: int) -> int:
    """Return the end of a key's value, which includes all that it has in brackets."""
    end, depth = start, 0
    while byte_at(line, end) != LINE_FEED and (depth or not classes_at(line, end) & ENDS_VALUE):
        depth += (classes_at(line, end) & OPENING != 0) - (classes_at(line, end) & CLOSING != 0)
        end += 1
    return _trimmed(line, start, end)


@inlined
def hex_groups_end(line: Bytes, start: int) -> int:
    """Return the end of an IPv6 or MAC address, or `start` if none begins here."""
    is_after_colon = byte_at(line, start - 1) == COLON
    if is_after_colon and classes_at(line, start - 2) & HEX:
        return start
    if byte_at(line, start) == COLON and (is_after_colon or classes_at(line, start - 1) & WORD):
        return start
    end, colons, found = start, 0, 0
    while classes_at(line, end) & HEX or byte_at(line, end) == COLON:
        colons += byte_at(line, end) == COLON
        end, found = end + 1, found | classes_at(line, end)
    if classes_at(line, end) & WORD:
        return start
    trimmed = _trimmed(line, start, end)
    return trimmed if colons - (end - trimmed) >= (2 if found & DIGIT else 5) else start


@inlined
def _bound_end(line: Bytes, start: int) -> int:
    """Return the end of a number with its sign, as in "took <1 ms", or else `start`."""
    is_sign = byte_at(line, start) == ord("<") or byte_at(line, start) == ord(">")
    if not (is_sign and byte_at(line, start - 1) == SPACE and classes_at(line, start + 1) & DIGIT):
        return start
    end = start + 1
    while classes_at(line, end) & (DIGIT | LETTER):
        end += 1
    return end if classes_at(line, end) & BLANK else start


@inlined
def variable_end(line: Bytes, start: int) -> int:
    """Return the end of a quoted name, a key's value or a bound, or else `start`."""
    is_value = follows_equals(line, start)
    if classes_at(line, start) & QUOTE:
        close = _closing_quote(line, start)
        is_variable = close > start and (is_value or not _is_quoted_text(line, start, close))
        return close + 1 if is_variable else start
    if is_value:
        return _value_end(line, start)
    return _bound_end(line, start) if classes_at(line, start) & OPERATOR else start


@inlined
def begins_path(line: Bytes, start: int, end: int, classes: int) -> bool:
    """Return whether a word begins a path or a URL. Words such as "I/O" and "and/or" do not."""
    if byte_at(line, end) == COLON:
        is_letter = end == start + 1 and classes & (UPPER | LOWER) != 0
        if _has(line, end, _SCHEME_END) or (is_letter and classes_at(line, end + 1) & SEPARATOR):
            return True
    if not classes & SEPARATOR:
        return False
    separators = 0
    for position in range(start, end):
        separators += classes_at(line, position) & SEPARATOR != 0
    is_rooted = classes_at(line, start) & SEPARATOR != 0 or byte_at(line, start) == ord("~")
    return separators < end - start and (separators > 1 or is_rooted or classes & DOT != 0)


@inlined
def path_end(line: Bytes, start: int) -> int:
    """Return the end of a path or a URL, with its query."""
    end = start
    while not classes_at(line, end) & ENDS_PATH:
        end += 1
    if byte_at(line, end) == ord("?") or byte_at(line, end) == ord("&"):
        while not classes_at(line, end) & ENDS_QUERY:
            end += 1
    return _trimmed(line, start, end)


@inlined
def _is_host_or_file(line: Bytes, start: int, end: int, classes: int) -> bool:
    """Return whether a word with dots names a host or a file, and not a class, method or key."""
    label = end
    while label > start and classes_at(line, label - 1) & LOWER:
        label -= 1
    if label < start + 2 or byte_at(line, label - 1) != _DOT:
        return False
    if byte_at(line, end) == _OPEN or byte_at(line, end) == EQUALS:
        return False
    dots = 0
    for position in range(start + 1, label):
        dots += byte_at(line, position) == _DOT
    return (
        2 <= end - label <= 4
        or (dots > 1 and not classes & UPPER)
        or _ends_with(line, start, end, _LOCAL)
        or _ends_with(line, start, end, _INTERNAL)
    )


@inlined
def _is_date(line: Bytes, start: int, end: int) -> bool:
    """Return whether the name of a day or month is meant as one. "May" needs a number after it."""
    is_may = end - start == 3 and byte_at(line, end - 1) | 0x20 == ord("y")
    after = end
    while byte_at(line, after) == SPACE:
        after += 1
    has_number = after > end and classes_at(line, after) & DIGIT != 0
    return classes_at(line, start) & UPPER != 0 and (has_number or not is_may)


@inlined
def is_variable_word(line: Bytes, start: int, end: int, classes: int, role: int) -> bool:
    """Return whether a word is a number, a unit, a date, an identifier, an address or a name."""
    if role == UNIT:
        has_number = byte_at(line, start - 1) == SPACE and classes_at(line, start - 2) & DIGIT != 0
        return has_number and byte_at(line, end) != EQUALS
    if role == DATE:
        return _is_date(line, start, end)
    is_hex = end - start >= _MIN_HEX_LETTERS and not classes & NOT_HEX_LETTER
    if role == TERM or not (classes & (DIGIT | DOT | AT) or is_hex or role == VALUE):
        return False
    if _ends_with(line, start, end, _EXCEPTION) or _ends_with(line, start, end, _ERROR):
        return False
    if classes_at(line, start) & LETTER and _has(line, end, _CALL):
        return False
    if classes & DIGIT or is_hex or role == VALUE:
        return True
    for position in range(start + 1, end):
        if classes_at(line, position) & AT:
            return True
    return _is_host_or_file(line, start, end, classes)


@inlined
def is_user_name(line: Bytes, noun_end: int, start: int, end: int, role: int) -> bool:
    """Return whether a word directly follows "user" as a name, and not as in "user created"."""
    position = noun_end + (byte_at(line, noun_end) == COLON)
    if position + (byte_at(line, position) == SPACE) != start or start == noun_end:
        return False
    is_inflected = (
        _ends_with(line, start + 3, end, _ED)
        or _ends_with(line, start + 2, end, _ING)
        or _ends_with(line, start + 2, end, _ION)
    )
    is_word = role == OTHER and classes_at(line, start) & LETTER != 0
    return is_word and not is_inflected and byte_at(line, end) != EQUALS
