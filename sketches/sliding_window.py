"""This module implements a sliding window by event time over any other sketch."""

import datetime
import math
from typing import Any, Generic, Self, TypeAlias, TypeVar, cast

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import Column, as_array, as_numbers
from sketches._core.grouping import Grouping
from sketches._core.jit.compiled import Flags, Floats
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches._core.updates.checks import Check
from sketches.errors import EmptySketchError, check_whole_number
from sketches.sketch import Sketch

Time: TypeAlias = float | datetime.date | np.datetime64
"""A time is a number of seconds since 1970, a date or a timestamp. The default zone is UTC."""

_Pane = TypeVar("_Pane", bound=Sketch)
_MAX_SECONDS = 2**40


class SlidingWindow(Sketch, Generic[_Pane]):
    """SlidingWindow summarizes only the most recent rows, with one sketch per pane of time.

    Pass each row's event time to `update_many`, and query the sketch that `merged` returns.

    Guarantee: The guarantee of the underlying sketch holds for exactly the rows of the last
    `pane_count` panes. Panes start at whole multiples of `pane_seconds` since 1970, and the last
    pane contains the latest time seen. Older rows are dropped. Which rows count does not depend on
    their order or on how windows were merged.

    Memory: The window keeps one sketch for each pane that has rows.

    Args:
        sketch: A sketch such as HyperLogLog(). Only its kind and parameters are used.
        pane_seconds: The length of a pane in seconds, which is the step by which the window moves.
        pane_count: The number of panes in the window.

    References:
        Li, Maier, Tufte, Papadimos and Tucker, "No Pane, No Gain: Efficient Evaluation of
            Sliding-Window Aggregates over Data Streams", 2005.
    """

    kind = "sliding-window"
    parameter_names = ("sketch", "pane_seconds", "pane_count")

    def __init__(self, sketch: _Pane, pane_seconds: int = 3600, pane_count: int = 24) -> None:
        if not isinstance(sketch, Sketch) or isinstance(sketch, SlidingWindow):
            raise TypeError(f"a window takes a sketch, such as HyperLogLog(), not {sketch!r}")
        self.sketch: _Pane = sketch.spawn()
        self.pane_seconds = check_whole_number("pane_seconds", pane_seconds, 1, _MAX_SECONDS)
        self.pane_count = check_whole_number("pane_count", pane_count, 1, 2**24)
        self._panes: dict[int, _Pane] = {}
        self._last: int | None = None
        self._stream = 0

    @property
    def _ignores_batching(self) -> bool:  # type: ignore[override]
        return self.sketch._ignores_batching

    @classmethod
    def for_error(
        cls, error: float, kind: Any, pane_seconds: int = 3600, pane_count: int = 24, **options: Any
    ) -> Self:
        """Return a window whose panes are sketches made by `kind.for_error(error, **options)`."""
        return cls(kind.for_error(error, **options), pane_seconds, pane_count)

    @property
    def span(self) -> tuple[int, int]:
        """Return the start and the exclusive end of the window, in seconds since 1970.

        Raise EmptySketchError if the window has seen no rows and has not been advanced.
        """
        if self._last is None:
            raise EmptySketchError(f"{self!r} has seen no time, so it has no span")
        end = (self._last + 1) * self.pane_seconds
        return end - self.pane_count * self.pane_seconds, end

    def update(
        self, value: object, weight: float | None = None, *, time: Time | None = None
    ) -> None:
        """Add one value to the pane that contains `time`, or to the last pane if `time` is None."""
        if time is not None:
            last = cast(Self, self if self._buffer is None else self._buffer.base)._last
            is_seconds = type(time) is int or isinstance(time, float)
            if not (
                is_seconds
                and last is not None
                and last <= cast(float, time) / self.pane_seconds < last + 1
            ):
                self.update_many([value], None if weight is None else [weight], times=[time])
                return
        Sketch.update(self, value, weight)

    def update_many(
        self, column: Column, weights: Column | None = None, *, times: Column | None = None
    ) -> None:
        """Add each row to the pane that contains its time. A row with a missing time is skipped.

        Times are seconds since 1970, dates or timestamps, and those without a time zone are in UTC.
        Without `times`, all rows go to the last pane, which starts at time 0 until `advance` or a
        later row moves it.
        """
        if times is None:
            super().update_many(column, weights)
            return
        batch, present = self._prepare(column, weights)
        numbers = self._pane_numbers(times)
        if len(numbers) != len(batch):
            raise ValueError(
                f"expected one time for each of {len(batch)} values, found {len(numbers)}"
            )
        if np.isnan(numbers).all():
            return
        first = self._advance_to(int(np.nanmax(numbers))) - self.pane_count + 1
        rows = np.flatnonzero((numbers >= first) & (True if present is None else present))
        first = int(numbers[rows].min(initial=first + self.pane_count))
        offsets = (numbers[rows] - first).astype(np.int64)
        grouping = Grouping.of(offsets, int(offsets.max(initial=0)) + 1)
        for offset in np.flatnonzero(np.diff(grouping.edges)).tolist():
            self._pane(first + offset)._add_in_steps(batch[rows[grouping.rows_of(offset)]])

    def advance(self, time: Time) -> None:
        """Move the window forward to this time without adding a row. It never moves back."""
        if math.isnan(number := self._pane_numbers([time])[0]):
            raise ValueError(f"expected a time to advance to, found {time!r}")
        self._advance_to(int(number))

    def merged(self, last: int | None = None) -> _Pane:
        """Return a new sketch of the whole window, or of only its `last` most recent panes."""
        last = self.pane_count if last is None else last
        before = (self._last or 0) - check_whole_number("last", last, 1, self.pane_count)
        merged = self.sketch.spawn()
        for number in sorted(self._panes):
            if number > before:
                merged.merge(self._panes[number])
        return merged

    def panes(self) -> dict[int, _Pane]:
        """Return a copy of each pane that has rows, keyed by its start in seconds, oldest first."""
        numbers = sorted(self._panes)
        return {number * self.pane_seconds: self._panes[number].copy() for number in numbers}

    def spawn(self, stream: int = 0) -> Self:
        """Return an empty window with the same parameters that uses random stream `stream`."""
        window = super().spawn()
        window._stream = int(stream)
        return window

    def _pane_numbers(self, times: Column) -> Floats:
        """Return the number of the pane that contains each time, or NaN for a missing time."""
        array = as_array(times)
        if isinstance(array, list) and any(isinstance(time, np.datetime64) for time in array):
            array = pa.array(np.array(array, "datetime64[us]"))
        elif isinstance(array, list) and any(isinstance(time, datetime.date) for time in array):
            array = pa.array(array)
        if isinstance(array, pa.Array) and pa.types.is_temporal(array.type):
            micros = array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False)
            seconds = as_numbers(micros.view(pa.int64())) / 1e6
        else:
            seconds = as_numbers(array)
        # A single time given in milliseconds would push every other row out of the window.
        if len(invalid := seconds[np.abs(seconds) > _MAX_SECONDS]):
            raise ValueError(
                f"expected seconds since 1970, found {invalid[0]:g}; convert smaller units to "
                "seconds first"
            )
        return np.floor(seconds / self.pane_seconds)

    def _advance_to(self, number: int) -> int:
        """Move the window forward, drop expired panes, and return the last pane's number."""
        self._close_buffer()
        if self._last is None or number > self._last:
            self._last, before = number, number - self.pane_count
            self._panes = {kept: pane for kept, pane in self._panes.items() if kept > before}
        return self._last

    def _pane(self, number: int) -> _Pane:
        if number not in self._panes:
            self._panes[number] = self.sketch.spawn((number << 32) + self._stream)
        return self._panes[number]

    def _prepare(self, column: Column, weights: Column | None) -> tuple[Any, Flags | None]:
        return self.sketch._prepare(column, weights)

    def _check_for(self, value: object) -> Check | None:
        is_ours = type(self.sketch).__module__.startswith("sketches.")
        return self.sketch._check_for(value) if is_ours else None

    def _can_buffer_weight(self, weight: float) -> bool:
        return self.sketch._can_buffer_weight(weight)

    def _has_room(self) -> bool:
        return all(pane._has_room() for pane in self._panes.values())

    def _add(self, batch: Any) -> None:
        self._pane(self._advance_to(self._last or 0))._add(batch)

    def _merge(self, other: Self) -> None:
        if other._last is not None:
            before = self._advance_to(other._last) - self.pane_count
            for number, pane in other._panes.items():
                if number > before:
                    self._pane(number).merge(pane)

    # State:  0      or      1 | integer: the last pane's number
    #         | integers: each pane's distance from it, oldest first | a blob for each: its sketch
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._last is not None)
        if self._last is not None:
            numbers = sorted(self._panes)
            writer.integer(self._last)
            writer.integers(self._last - np.array(numbers, np.int64))
            for number in numbers:
                writer.blob(self._panes[number].to_bytes())

    def _read(self, reader: ByteReader) -> None:
        if reader.integer():
            self._last = reader.integer()
            reader.require(abs(self._last) <= _MAX_SECONDS, "the time is out of range")
            for distance in reader.integers().tolist():
                pane = self.sketch.from_bytes(reader.blob())
                reader.require(0 <= distance < self.pane_count, "a pane is outside the window")
                matches = pane.parameters == self.sketch.parameters
                reader.require(matches, "a pane has different parameters than the window")
                self._panes[self._last - distance] = pane
