"""These functions derive `status_class` and `asset`."""

import numpy as np

from sketches._core.columns.gathering import look_ahead
from sketches._core.jit.compiled import Bytes, Flags, Integers, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import DOT, SPACE, ZERO, find_either, is_digit
from sketchmill.input.derived.evaluation import Inputs, labels, padded
from sketchmill.input.values.spans import Spans

_STATUS_CLASSES = ["", "1xx", "2xx", "3xx", "4xx", "5xx"]
_ASSET_EXTENSIONS = (
    "css js mjs map png jpg jpeg gif ico svg webp avif bmp woff woff2 ttf otf eot swf webmanifest"
)
_MAX_EXTENSION = max(map(len, _ASSET_EXTENSIONS.split()))
_QUESTION_MARK, _HASH = b"?#"
_SYMBOLS = "abcdefghijklmnopqrstuvwxyz0123456789"
# An extension is read as a number in base 37, so that one comparison tells it from another.
_BASE = len(_SYMBOLS) + 1
_DIGITS = np.array([_SYMBOLS.find(chr(byte).lower()) + 1 for byte in range(128)] + [0] * 128)
_ASSET_CODES = np.array(
    [
        sum(int(_DIGITS[ord(letter)]) * _BASE**power for power, letter in enumerate(extension))
        for extension in _ASSET_EXTENSIONS.split()
    ]
)


def status_class(inputs: Inputs) -> Spans:
    """Return "1xx" to "5xx" for each status from 100 to 599."""
    classes = np.empty(inputs.count, np.int64)
    _find_classes(*inputs.values, classes)
    return labels(_STATUS_CLASSES, classes)


def asset(inputs: Inputs) -> Spans:
    """Return "true" for each path of a static asset, and "false" for any other path."""
    paths = inputs.values
    return labels(["", "false", "true"], paths.present.astype(np.int64) + are_assets(paths))


def are_assets(paths: Spans) -> Flags:
    """Return, for each path or URL, whether it names an image, a style, a script or a font."""
    found = np.empty(len(paths.starts), bool)
    _find_assets(*padded(paths), found)
    return found


@kernel
def _find_classes(data: Bytes, starts: Integers, ends: Integers, classes: Integers) -> None:
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, length = starts[row], ends[row] - starts[row]
        first, after = byte_at(data, start) - ZERO, byte_at(data, start + 3)
        # A reason or a substatus may follow the code, as in "200 OK" and "404.3".
        is_status = (
            (length == 3 or (length > 3 and (after == SPACE or after == DOT)))
            and 1 <= first <= 5
            and is_digit(byte_at(data, start + 1))
            and is_digit(byte_at(data, start + 2))
        )
        classes[row] = first if is_status else 0


@kernel
def _find_assets(data: Bytes, starts: Integers, ends: Integers, found: Flags) -> None:
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start = starts[row]
        end = find_either(data, start, ends[row], _QUESTION_MARK, _HASH)
        position, code = end - 1, 0
        while position > max(start, end - 1 - _MAX_EXTENSION) and _DIGITS[byte_at(data, position)]:
            code = code * _BASE + _DIGITS[byte_at(data, position)]
            position -= 1
        is_known = False
        for index in range(len(_ASSET_CODES)):
            is_known |= _ASSET_CODES[index] == code
        found[row] = is_known and byte_at(data, position) == DOT
