"""The rows of measures stay in columns, and become dictionaries or text only on demand."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.items import ItemType
from sketches._core.columns.spans import Spans, column_of, taken
from sketches._core.jit.compiled import Flags, Integers
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketches._core.sketch_columns.lists import edges_of, members_of
from sketchmill.classes import dataclass
from sketchmill.writers.document import ESTIMATE_COLUMNS, MEASURE_COLUMNS, Row

PARTIAL = "partial"
"""This key of a row says whether the range of time cuts its window. Most results lack it."""

TIME = "time"
"""This key of a row has its estimate in ISO 8601, if that is a time."""

_VARYING_COLUMNS = {"window", "group", "item", *ESTIMATE_COLUMNS, PARTIAL, TIME}
_SLICE_ROWS = 1 << 13


@dataclass(frozen=True)
class GroupLabels:
    """GroupLabels hold the `window` and the `group` of `size` groups, as columns of text."""

    size: int
    windows: pa.Array | None = None
    fields: Mapping[str, pa.Array] = field(default_factory=dict)

    def take(self, groups: Integers) -> "GroupLabels":
        """Return the labels of some groups."""
        windows = None if self.windows is None else taken(self.windows, groups)
        fields = {name: taken(texts, groups) for name, texts in self.fields.items()}
        return GroupLabels(len(groups), windows, fields)

    def to_lists(
        self, start: int = 0, end: int | None = None
    ) -> tuple[list[str | None], list[dict[str, str | None]]]:
        """Return the `window` and the `group` of all groups, or of a range of them."""
        size = (self.size if end is None else end) - start
        values = [each.slice(start, size).to_pylist() for each in self.fields.values()]
        rows = zip(*values, strict=True) if values else [()] * size
        groups = [dict(zip(self.fields, row, strict=True)) for row in rows]
        if self.windows is None:
            return [None] * size, groups
        return self.windows.slice(start, size).to_pylist(), groups


class MeasureAnswers(NamedTuple):
    """MeasureAnswers holds one measure's answers for all groups, and the cells that they share."""

    leading: Row
    """Each row begins with these cells: the measure, the field and the method."""
    trailing: Row
    """Each row ends with these cells, such as the weight."""
    answers: Answers
    times: pa.Array | None = None
    """If the estimates are times, these large strings have each row's in ISO 8601."""

    def take(self, groups: Integers) -> "MeasureAnswers":
        """Return the answers of some groups."""
        times = self.times
        if times is not None:
            times = taken(times, members_of(self.answers.edges, groups)[0])
        return self._replace(answers=self.answers.take(groups), times=times)


class RowSlice(NamedTuple):
    """A RowSlice holds some thousands of consecutive rows of one measure."""

    leading: Row
    trailing: Row
    groups: Integers
    """These ascend, and give the group of each row."""
    items: pa.Array
    estimates: Numbers
    partial: Flags | None
    """Whether the window of each row is partial, if the rows have that key."""
    times: pa.Array | None

    def endings(self, text_of: Callable[[Row], bytes]) -> list[Spans | bytes]:
        """Return in parts what a function makes of the cells that follow each row's estimates."""
        flags: list[Row] = [{}] if self.partial is None else [{PARTIAL: False}, {PARTIAL: True}]
        chosen = np.zeros(len(self.groups)) if self.partial is None else self.partial

        def of_rows(texts: Sequence[bytes]) -> Spans | bytes:
            return Spans.of_values(texts).take(chosen.astype(np.int64)) if texts[1:] else texts[0]

        if self.times is None:
            return [of_rows([text_of(self.trailing | each) for each in flags])]
        # The time is the last cell and needs no escaping, so it can replace a placeholder.
        texts = (text_of(self.trailing | each | {TIME: "?"}).rpartition(b"?") for each in flags)
        before, _, after = zip(*texts, strict=True)
        return [of_rows(before), Spans.of_array(self.times), of_rows(after)]


@dataclass(frozen=True)
class MeasureRows:
    """MeasureRows yields the rows of some measures, in the order of measure and then of group."""

    measures: Sequence[MeasureAnswers]
    labels: GroupLabels
    partial: Flags | None = None
    """Whether the window of each group is partial, if the rows have that key."""

    @classmethod
    def of_rows(cls, rows: Iterable[Row]) -> "MeasureRows":
        """Put dictionaries into columns again, such as those of a pickled result."""
        groups: dict[tuple[Any, ...], int] = {}
        firsts: list[Row] = []
        runs: list[list[tuple[int, Row]]] = []
        last_cells, last_group, items = None, 0, set[str | None]()
        for row in rows:
            group = groups.setdefault((row["window"], *row["group"].items()), len(groups))
            firsts += [row] * (group == len(firsts))
            cells = {name: value for name, value in row.items() if name not in _VARYING_COLUMNS}
            items = items if group == last_group else set()
            # Two measures may differ only in a setting that the rows lack, such as the seed.
            is_repeated = row["estimate"] is not None and row["item"] in items
            if cells != last_cells or group < last_group or is_repeated:
                runs.append([])
                items = set()
            runs[-1].append((group, row))
            items.add(row["item"])
            last_cells, last_group = cells, group
        names = dict.fromkeys(name for row in firsts for name in row["group"])
        fields = {name: _texts(row["group"].get(name) for row in firsts) for name in names}
        windows = [row["window"] for row in firsts]
        labels = GroupLabels(len(firsts), _texts(windows) if any(windows) else None, fields)
        partial = np.array([bool(row.get(PARTIAL)) for row in firsts], bool)
        measures = [_measure_of(run, len(firsts)) for run in runs]
        return cls(measures, labels, partial if partial.any() else None)

    def __iter__(self) -> Iterator[Row]:
        for leading, trailing, groups, items, estimates, partial, times in self.slices():
            first = int(groups[0])
            windows, labels = self.labels.to_lists(first, int(groups[-1]) + 1)
            endings = [trailing] * len(groups)
            if partial is not None:
                endings = [trailing | {PARTIAL: each} for each in partial.tolist()]
            if times is not None:
                pairs = zip(endings, times.to_pylist(), strict=True)
                endings = [ending | {TIME: time} for ending, time in pairs]
            columns = (groups - first).tolist(), items.to_pylist(), estimates.to_list(), endings
            for group, item, (value, lower, upper, confidence), last in zip(*columns, strict=True):
                yield {
                    **leading,
                    "window": windows[group],
                    "group": labels[group],
                    "item": item,
                    "estimate": value,
                    "lower": lower,
                    "upper": upper,
                    "confidence": confidence,
                    **last,
                }

    @property
    def columns(self) -> list[str]:
        """The names of all columns that any row has."""
        trailing = (each.trailing for each in self.measures if each.answers.edges[-1])
        names = [PARTIAL] * (self.partial is not None) + [name for own in trailing for name in own]
        names += (TIME for each in self.measures if each.times is not None and len(each.times))
        return list(dict.fromkeys([*MEASURE_COLUMNS, *names]))

    def take(self, groups: Integers) -> "MeasureRows":
        """Return the rows of some groups."""
        measures = [each.take(groups) for each in self.measures]
        partial = None if self.partial is None else self.partial[groups]
        return MeasureRows(measures, self.labels.take(groups), partial)

    def count(self) -> int:
        """Return the number of rows, without making them."""
        return sum(int(each.answers.edges[-1]) for each in self.measures)

    def slices(self) -> Iterator[RowSlice]:
        """Yield all rows as slices of columns, none of them empty."""
        for leading, trailing, answers, times in self.measures:
            owners, items = answers.owners, answers.items.view(pa.large_string())
            for start in range(0, len(owners), _SLICE_ROWS):
                rows = np.s_[start : start + _SLICE_ROWS]
                estimates = answers.estimates.at(rows)
                partial = None if self.partial is None else self.partial[owners[rows]]
                cells = owners[rows], items[rows], estimates, partial
                yield RowSlice(leading, trailing, *cells, None if times is None else times[rows])


def _measure_of(run: Sequence[tuple[int, Row]], size: int) -> MeasureAnswers:
    """Return the answers of one measure's rows, each of which comes with its group."""
    rows = [row for _, row in run]
    values = (row[name] for row in rows for name in ESTIMATE_COLUMNS)
    words, is_integer = Numbers.of_values([np.nan if each is None else each for each in values])
    answers = Answers(
        edges_of(np.bincount([group for group, _ in run], minlength=size)),
        _texts(row["item"] for row in rows).view(pa.large_binary()),
        ItemType.TEXT,
        Numbers(words.reshape(-1, 4), is_integer.reshape(-1, 4)),
    )
    cells = {name: value for name, value in rows[0].items() if name not in _VARYING_COLUMNS}
    leading = {name: cells.pop(name) for name in MEASURE_COLUMNS if name in cells}
    times = _texts(row[TIME] for row in rows) if TIME in rows[0] else None
    return MeasureAnswers(leading, cells, answers, times)


def _texts(values: Iterable[str | None]) -> pa.Array:
    encoded = [None if each is None else each.encode(errors="backslashreplace") for each in values]
    return column_of(encoded).view(pa.large_string())


def with_partial(rows: Iterable[Row], windows: Collection[str]) -> Iterable[Row]:
    """Return rows that say whether their window is one of these, or the same rows if none is."""
    if not windows:
        return rows
    if isinstance(rows, MeasureRows):
        labels = [] if rows.labels.windows is None else rows.labels.windows.to_pylist()
        flags = np.fromiter(map(windows.__contains__, labels), bool)
        return replace(rows, partial=flags) if flags.any() else rows
    if all(row["window"] not in windows for row in rows):
        return rows
    return [row | {PARTIAL: row["window"] in windows} if row["window"] else row for row in rows]
