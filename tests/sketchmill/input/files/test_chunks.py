"""The framer of lines is compared with Python's own splitting."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sketchmill.input.files.chunks import PADDING, line_framer

PIECES = [b"\n", b"\n\n\n\n\n", b"\r\n", b" ", b"\0", b"a", b"b" * 62, b"c" * 200]


def plain_lines(text, stop, final, is_verbatim):
    """Return the lines that begin before `stop`, and the position after them."""
    lines, position = [], 0
    *whole, last = text.split(b"\n")
    for line in [*whole, last] if final else whole:
        if position >= stop:
            break
        position = min(position + len(line) + 1, len(text))
        if is_verbatim:
            lines.append(line)
        elif line.lstrip(b"\0").strip():
            lines.append(line.lstrip(b"\0").rstrip(b"\r"))
    return lines, position


@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join),
    st.integers(0, 300),
    st.sampled_from([1, 2, 3, 100]),
    st.booleans(),
    st.booleans(),
)
def test_lines_are_found_whatever_follows_the_data(text, unwanted, room, final, is_verbatim):
    data = np.frombuffer(bytearray(text + b"x\n" * (PADDING // 2)), np.uint8)
    stop, frame = max(len(text) - unwanted, 0), line_framer(ord("\n"), is_verbatim)
    starts, ends = np.empty((2, room), np.int64)
    lines, position, count = [], 0, 1
    while count:
        count, position = frame(data, position, stop, len(text), final, starts, ends)
        lines += [text[start:end] for start, end in zip(starts[:count], ends[:count], strict=True)]
    assert (lines, position) == plain_lines(text, stop, final, is_verbatim)
