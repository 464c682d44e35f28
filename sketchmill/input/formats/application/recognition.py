"""This module recognizes an application log, and learns the style of its headers."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from sketches._core.jit.compiled import Integers
from sketchmill.input.files.chunks import PADDING, Chunk
from sketchmill.input.formats.application.dates import time_field
from sketchmill.input.formats.application.header import MANY_PREFIX_WORDS
from sketchmill.input.formats.application.records import (
    AFTER_GROUPS,
    AFTER_LEVEL,
    AFTER_LOGGER,
    RAW_NAMES,
    ApplicationLayout,
    HeaderStyle,
)
from sketchmill.input.layout import Sample, raw_fields
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import decode

NAME = "application"
_MAX_TIMES = 64
_POSTGRESQL_LABEL = re.compile(rb"[ :](?:LOG|DETAIL|STATEMENT):  ")
_ANY_TIME = re.compile(rb"\d[:.]\d\d?[:.]\d|\d \d\d?:\d\d|\d{6}[ T_-]\d{6}|1\d{9}")
# Banners and stack traces may fill most of a log, but without levels the times must be convincing.
_MIN_SHARE_WITH_LEVEL, _MIN_SHARE_IF_FIRST, _MIN_SHARE_WITH_TIME = 0.15, 0.03, 0.7
_USUAL_SHARE = 0.8


class _Records(NamedTuple):
    """_Records hold the positions and the raw values of the sample's records."""

    positions: Integers
    values: dict[str, Spans]

    @property
    def size(self) -> int:
        """Return the number of records."""
        return len(self.positions)

    def having(self, raw_name: str) -> int:
        """Return the number of records that have a value for the raw name."""
        return int(np.count_nonzero(self.values[raw_name].present))


def score(sample: Sample) -> float:
    """Return the fraction of the sample's lines that have a header, or 0 if they are too few.

    Indented lines are not counted, because a stack trace may have any number of them.
    """
    if not _ANY_TIME.search(sample.data):
        return 0.0  # Other text does not need the kernels.
    records = _records(sample, HeaderStyle(MANY_PREFIX_WORDS))
    if not records.size:
        return 0.0
    lines = max(sum(line[:1] > b" " for line in sample.data.split(bytes([sample.newline]))), 1)
    is_first = (
        records.values["level"].present[0] and not sample.data[: records.positions[0]].strip()
    )
    needed = lines * (_MIN_SHARE_IF_FIRST if is_first else _MIN_SHARE_WITH_LEVEL)
    share = min(records.size / lines, 1.0)
    return share if records.having("level") >= needed or share >= _MIN_SHARE_WITH_TIME else 0.0


def layout(sample: Sample) -> ApplicationLayout:
    """Return the layout of an application log, with the style that its first records have."""
    return layout_with(sample, _style(sample))


def layout_with(sample: Sample, style: HeaderStyle) -> ApplicationLayout:
    """Return the layout of an application log whose style is known."""
    records = _records(sample, style)
    time, notices = time_field(sample, _usual_times(records))
    fields = raw_fields(RAW_NAMES) | {"time": time}
    if style.message_start != AFTER_LOGGER:
        del fields["logger"]
    return ApplicationLayout(
        format=NAME,
        fields=fields,
        notices=tuple(("time", notice) for notice in notices),
        style=style,
        first_record=sample.offset + int(records.positions[0]) if records.size else 2**62,
        has_levels=records.having("level") > 0,
    )


def _style(sample: Sample) -> HeaderStyle:
    # Allowing words before the time would let a line of a stack trace pass for a header more often.
    style, lenient = HeaderStyle(), HeaderStyle(MANY_PREFIX_WORDS)
    records, more = _records(sample, style), _records(sample, lenient)
    if 2 * records.size < more.size and more.positions[0] not in records.positions:
        style, records = lenient, more
    if _POSTGRESQL_LABEL.search(sample.data):
        return style._replace(has_detail_lines=True)
    # A part that only some lines have belongs to their messages.
    divided = _records(sample, style._replace(message_start=AFTER_LOGGER))
    if divided.having("logger") >= _USUAL_SHARE * records.size and records.having("level"):
        return style._replace(message_start=AFTER_LOGGER)
    grouped = _records(sample, style._replace(message_start=AFTER_GROUPS))
    groups = np.count_nonzero(grouped.values["message"].starts != records.values["message"].starts)
    has_groups = groups >= _USUAL_SHARE * records.size
    return style._replace(message_start=AFTER_GROUPS if has_groups else AFTER_LEVEL)


def _records(sample: Sample, style: HeaderStyle) -> _Records:
    """Return the records of the sample, as they are read with this style."""
    trial = ApplicationLayout(format=NAME, fields={}, style=style, newline=sample.newline)
    size = len(sample.data)
    data = np.frombuffer(bytearray(sample.data + bytes(PADDING)), np.uint8)
    starts, ends = np.empty((2, sample.data.count(sample.newline) + 1), np.int64)
    count, _ = trial.framer()(data, 0, size, size, True, starts, ends)
    parsed = trial.parse(Chunk(data, starts[:count], ends[:count], size, 0, None), RAW_NAMES)
    rows = np.flatnonzero(parsed.error_codes == 0)
    return _Records(starts[rows], {name: each.take(rows) for name, each in parsed.spans.items()})


def _usual_times(records: _Records) -> list[str]:
    """Return evenly spaced times that are written in the way that most of them are."""
    rows = np.linspace(0, records.size - 1, min(records.size, _MAX_TIMES)).astype(int)
    times = [decode(records.values["time"].bytes_at(row)) for row in rows]
    shapes = [re.sub(r"\w+| +", "0", time) for time in times]
    usual = Counter(shapes).most_common(1)
    return [time for time, shape in zip(times, shapes, strict=True) if shape == usual[0][0]]
