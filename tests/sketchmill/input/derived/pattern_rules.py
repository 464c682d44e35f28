"""This module states the rules for message patterns in regular expressions, to test the kernel.

It works on characters where the kernel works on bytes, and shares only the lists of words with it.
"""

import re

from sketchmill.input.derived import pattern_tokens as words

MAX_LINE_BYTES, MAX_PATTERN_BYTES = 4096, 300
VARIABLE = "\0"

_BLANK = r"\x00-\x20\x7f"
_WIDE_PUNCTUATION = r"\x80-\xbf\u2000-\u303f\uff00-\uff7f"
_PART = r"[0-9A-Za-z_\xc0-\u07ff/\\@$%+~-]"
_SPACE = re.compile(rf"(?:\x1b\[[0-9;]*m|[{_BLANK}])+")
_WORD = re.compile(rf"(?:{_PART}|(?<!\.)\.(?={_PART})|\.(?=\.?/))+")
_QUOTED = re.compile(rf"""(?<!{_PART})(["'`])((?:\\.|(?!\1)[^\\])*)\1(?!{_PART})""", re.S)
_HEX_GROUPS = re.compile(rf"(?<![0-9A-Fa-f]:)[0-9A-Fa-f:]*+(?!{_PART})")
_PATH = re.compile(
    rf"""[^{_BLANK}{_WIDE_PUNCTUATION}"'`<>()\[\]{{}},;|?&]*+"""
    rf"""(?:[?&][^{_BLANK}{_WIDE_PUNCTUATION}"'`<>)]*)?"""
)
_VALUE_END = re.compile(rf"""[{_BLANK}{_WIDE_PUNCTUATION}"'`,;|?&)\]}}>]""")
_ASSIGNMENT = re.compile(r"(?:(?<==)(?<![=!<>]=)|(?<= = ))(?!=)")
_EMPTY_VALUE = re.compile(rf"(?<={_PART})=(?=[{_BLANK},;]|\Z)")
_BOUND = re.compile(rf"(?<= )[<>][0-9][0-9A-Za-z_\xc0-\u07ff]*(?=[{_BLANK}]|\Z)")
_RUN = re.compile(r"\0[ ,:;#|=/+-]*\0|\0 ?\(\0?\)")


def pattern_of(message):
    """Return the pattern of one message."""
    line = re.match(r"[ \t\r\n]*([^\r\n]*)", message)[1]
    is_cut = len(line.encode()) > MAX_LINE_BYTES
    pattern = _masked(_cut(line, MAX_LINE_BYTES))
    while (shorter := _RUN.sub(VARIABLE, pattern, count=1)) != pattern:
        pattern = shorter
    pattern = pattern.strip(" ").replace(VARIABLE, "<*>")
    if is_cut or len(pattern.encode()) > MAX_PATTERN_BYTES:
        return _cut(pattern, MAX_PATTERN_BYTES - len("…".encode())) + "…"
    return pattern


def _cut(text, size):
    data = text.encode()
    if len(data) <= size:
        return text
    space = data.rfind(b" ", size - 40, size + 1)
    return data[: size if space < 0 else space].decode(errors="ignore")


def _masked(line):
    parts, position, role, word_end = [], 0, words.OTHER, 0
    while position < len(line):
        gap = line[word_end:position]
        is_described = role == words.DESCRIPTIVE_KEY and re.fullmatch('"? ?[=:] ?', gap)
        is_value = not is_described and _ASSIGNMENT.match(line, position)
        if found := _SPACE.match(line, position):
            text, end = "" if parts[-1:] == [" "] else " ", found.end()
        elif not is_described and (end := _variable_end(line, position, is_value)):
            text = VARIABLE
        elif found := _WORD.match(line, position):
            is_name = role == words.USER_NOUN and gap in (" ", ":", ": ")
            role = words.ROLES.get(found[0].lower() if found[0].isascii() else "", words.OTHER)
            if _is_path(found[0], line[found.end() :]):
                end = position + len(_PATH.match(line, position)[0].rstrip(".:"))
                text, role = VARIABLE, words.OTHER
            else:
                is_variable = _is_variable(line[:position], found[0], line[found.end() :], role)
                is_name = is_name and _is_name(found[0], line[found.end() :], role)
                text, end = VARIABLE if is_variable or is_name else found[0], found.end()
            word_end = end
        else:
            is_empty = role != words.DESCRIPTIVE_KEY and _EMPTY_VALUE.match(line, position)
            text, end = line[position] + (VARIABLE if is_empty else ""), position + 1
        parts += [text] if text else []
        position = end
    return "".join(parts)


def _variable_end(line, start, is_value):
    """Return the end of the quoted text, value, bound or hexadecimal groups here, or None."""
    if found := _QUOTED.match(line, start):
        is_key = re.search(r"[{,] ?\Z", line[:start]) and line[found.end() :].startswith(":")
        is_prose = found[2].count(" ") > 2 or re.match("[A-Z]+ ", found[2]) or found[0] == line
        return found.end() if is_value or not (is_key or is_prose) else None
    if is_value:
        end, depth = start, 0
        while end < len(line) and (depth or not _VALUE_END.match(line, end)):
            depth += (line[end] in "([{<") - (line[end] in ")]}>")
            end += 1
        if value := line[start:end].rstrip(".:"):
            return start + len(value)
    elif found := _BOUND.match(line, start):
        return found.end()
    found = _HEX_GROUPS.match(line, start)
    if found and not re.search(rf"(?:{_PART}|:)\Z", line[:start] if line[start] == ":" else ""):
        groups = found[0].rstrip(":")
        if groups.count(":") >= (2 if re.search("[0-9]", groups) else 5):
            return start + len(groups)
    return None


def _is_path(word, after):
    slashes = len(re.findall(r"[/\\]", word))
    return bool(
        after.startswith("://")
        or (re.fullmatch("[A-Za-z]", word) and after.startswith((":\\", ":/")))
        or (
            slashes
            and re.search(r"[^/\\]", word)
            and (slashes > 1 or re.search(r"^[/\\~]|\.", word))
        )
    )


def _is_variable(before, word, after, role):
    if role == words.TERM or word.endswith(("Exception", "Error")):
        return False
    if role == words.UNIT:
        return re.search(r"[0-9] \Z", before) and not after.startswith("=")
    if role == words.DATE:
        return word[0].isupper() and (word.lower() != "may" or re.match(" +[0-9]", after))
    if re.match(r"[A-Za-z_\xc0-\u07ff]", word) and after.startswith("()"):
        return False
    if role == words.VALUE or re.search(r"[0-9]|.@|^[A-Fa-f]{7,}\Z", word):
        return True
    is_host = re.fullmatch(r".+\.(?:[a-z]{2,4}|local|internal)|[^A-Z]+\.[^A-Z]+\.[a-z]+", word)
    return is_host and not after.startswith(("(", "="))


def _is_name(word, after, role):
    is_inflected = re.fullmatch(rb".{3,}ed|.{2,}(?:ing|ion)", word.encode())
    is_word = re.match(r"[A-Za-z_\xc0-\u07ff]", word)
    return role == words.OTHER and is_word and not is_inflected and not after.startswith("=")
