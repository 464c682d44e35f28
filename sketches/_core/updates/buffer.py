"""This module holds the values that a sketch has accepted but not yet added.

While values are buffered, the sketch's private attributes are moved to a second instance. Whatever
reads one of them then reaches a descriptor on the class, which puts back a state that includes the
buffered values. So no query has to know of the buffer, and none can miss it. `__getattr__` could do
the same, but would slow down every look-up of an attribute.

The state of some sketches depends on where batches end. For those, a read works on a copy, and
batches end only where the updates themselves decide.
"""

import copy
import threading
from typing import Any, Protocol

import numpy as np

from sketches._core.updates.checks import Check


class Buffered(Protocol):
    """Buffered is what a buffer needs of its sketch."""

    _buffer: "UpdateBuffer | None"
    _ignores_batching: bool

    def update_many(self, values: Any, weights: Any, /) -> None:
        """Add a batch of values."""

    def _has_room(self) -> bool: ...


class BufferedAttribute:
    """A BufferedAttribute is consulted only while an instance lacks the attribute of its name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, sketch: Buffered | None, owner: type) -> Any:
        if sketch is None or sketch._buffer is None:
            raise AttributeError(self._name)
        sketch._buffer.show(sketch)
        return vars(sketch)[self._name]


class UpdateBuffer:
    """An UpdateBuffer holds the values that a sketch has accepted but not yet added."""

    __slots__ = ("_known", "_lock", "base", "checks", "values", "weights")

    def __init__(self, sketch: Buffered) -> None:
        self.base = object.__new__(type(sketch))
        """This is the sketch without the buffered values."""
        vars(self.base).update(vars(sketch))
        self.values: list[Any] = []
        self.weights: dict[int, float] = {}
        """This has the weight of each row that was given one."""
        self._known: dict[type, Check] = {}
        self.checks = self._known
        """This has a check for each type that the sketch has accepted, unless it is being read."""
        self._lock = threading.Lock()
        for name in _state_of(sketch).keys() - vars(type(sketch)).keys():
            setattr(type(sketch), name, BufferedAttribute(name))
        _remove_state(sketch)

    @property
    def is_shown(self) -> bool:
        """Return whether the sketch has been read since its last update."""
        return self.checks is not self._known

    def show(self, sketch: Buffered) -> None:
        """Give the sketch a state that includes the buffered values, until `hide` is called."""
        with self._lock:  # Several threads may read one sketch.
            if not self.is_shown:
                if self.base._ignores_batching:
                    self.flush()
                vars(sketch).update(_state_of(self._with_values()))
                self.checks = {}

    def hide(self, sketch: Buffered) -> None:
        """Remove the state that `show` gave the sketch, so that more values can be buffered."""
        _remove_state(sketch)
        self.checks = self._known

    def close(self, sketch: Buffered) -> None:
        """Add the buffered values, and give the sketch its own state back for good."""
        self.flush()
        vars(sketch).update(_state_of(self.base))
        del sketch._buffer

    def flush(self) -> None:
        """Add the buffered values to the base."""
        if self.values:
            self._add_values(self.base)
            self._clear()

    def add_at_once(self, value: object, weights: list[float] | None) -> None:
        """Add the buffered values and one more. If that one is refused, nothing changes."""
        if self.base._ignores_batching:
            self.flush()
        updated = self._with_values()
        updated.update_many([value], weights)
        self.base = updated
        self._clear()

    def _clear(self) -> None:
        self.values, self.weights = [], {}
        if not self.base._has_room():
            self._known.clear()

    def _with_values(self) -> Buffered:
        """Return the base if nothing is buffered, and otherwise an updated copy of it."""
        if not self.values:
            return self.base
        updated = copy.deepcopy(self.base)
        self._add_values(updated)
        return updated

    def _add_values(self, sketch: Buffered) -> None:
        weights = None
        if self.weights:
            weights = np.ones(len(self.values))
            weights[list(self.weights)] = list(self.weights.values())
        sketch.update_many(self.values, weights)


def copy_state(source: Buffered, target: Buffered, memo: dict[int, Any]) -> None:
    """Copy every attribute of a sketch, including what serializing it would reduce."""
    for name, value in vars(source).items():
        if isinstance(value, np.ndarray):  # `deepcopy` would visit each object in an array.
            vars(target)[name] = value.copy() if value.flags.writeable else value
        elif name != "_buffer":
            vars(target)[name] = copy.deepcopy(value, memo)


def _state_of(sketch: Buffered) -> dict[str, Any]:
    return {name: value for name, value in vars(sketch).items() if name.startswith("_")}


def _remove_state(sketch: Buffered) -> None:
    for name in _state_of(sketch).keys() - {"_buffer"}:
        delattr(sketch, name)
