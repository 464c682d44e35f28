"""This module defines the base class that gives every sketch its `update` method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from sketches._core.columns.buffers import Column, is_pandas_na
from sketches._core.updates.buffer import UpdateBuffer, copy_state
from sketches._core.updates.checks import Check

BUFFER_ROWS = 4096
MAX_BUFFERED_WEIGHT = 2**40
_WEIGHT_TYPES = (int, float, np.integer, np.floating)


class BufferedUpdates(ABC):
    """BufferedUpdates collects single values for `update_many`.

    The first value of each type is added at once, which proves that the sketch takes that type.
    Later ones need only pass a quick check.
    """

    weighted: ClassVar[bool]
    _whole_weights: ClassVar[bool] = False
    """This is true if a weight must be a whole number."""
    _ignores_batching = False
    """This is true if the state is the same however the rows were divided into batches."""
    _buffer: UpdateBuffer | None = None

    def update(self, value: object, weight: float | None = None) -> None:
        """Add one value, or raise at once if the sketch cannot take it.

        Values are buffered and added in batches, and every query includes them. `update_many` is
        still several times as fast.
        """
        buffer = self._buffer
        if (
            buffer is not None
            and (check := buffer.checks.get(type(value))) is not None
            and check(value)
        ):
            values = buffer.values
            if weight is not None:
                if not self._can_buffer_weight(weight):
                    self._update_slowly(value, weight)
                    return
                buffer.weights[len(values)] = weight
            values.append(value)
            if len(values) >= BUFFER_ROWS:
                buffer.flush()
        elif buffer is not None and buffer.is_shown:
            buffer.hide(self)
            BufferedUpdates.update(self, value, weight)
        else:
            self._update_slowly(value, weight)

    @abstractmethod
    def update_many(self, column: Column, weights: Column | None = None) -> None:
        """Add all values of a column."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        if self._buffer is not None:
            self._buffer.show(self)
        duplicate = object.__new__(type(self))
        copy_state(self, duplicate, memo)
        return duplicate

    def _update_slowly(self, value: object, weight: float | None) -> None:
        """Add a value without buffering it. If it is accepted, buffer later ones of its type."""
        has_plain_weight = weight is None or self._can_buffer_weight(weight)
        is_nan = isinstance(value, float) and value != value
        if has_plain_weight and (value is None or is_nan or is_pandas_na(value)):
            return
        buffer, weights = self._buffer, None if weight is None else [weight]
        if buffer is None:
            self.update_many([value], weights)
        else:
            buffer.add_at_once(value, weights)
        # A subclass from elsewhere may keep its state, or change its values, in ways of its own.
        if has_plain_weight and type(self).__module__.startswith("sketches."):
            check = self._check_for(value)
            if check and check(value) and (buffer.base if buffer else self)._has_room():
                self._buffer = buffer or UpdateBuffer(self)
                self._buffer.checks[type(value)] = check

    def _check_for(self, value: object) -> Check | None:
        """Return the check for later values of the same type as this accepted one.

        A value that passes is buffered, so `_prepare` and `_add` must never refuse it. Without a
        check, each value is added at once.
        """
        return None

    def _can_buffer_weight(self, weight: float) -> bool:
        """Return whether the sketch is certain to accept this weight, and to count its row."""
        return (
            self.weighted
            and isinstance(weight, _WEIGHT_TYPES)
            and 0 < weight < MAX_BUFFERED_WEIGHT
            and not (self._whole_weights and weight % 1)
        )

    def _has_room(self) -> bool:
        """Return whether a full buffer of the largest weights would overflow no counter."""
        return True

    def _close_buffer(self) -> None:
        """Add the buffered values. Whatever changes the state must call this first."""
        if self._buffer is not None:
            self._buffer.close(self)
