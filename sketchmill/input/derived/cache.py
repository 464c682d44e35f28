"""A costly function runs once for each distinct value, and a ValueCache keeps its results."""

import threading
from collections.abc import Callable

import pyarrow as pa

from sketches._core.columns.spans import Spans, taken
from sketches._core.grouping import number_texts
from sketches._core.jit.compiled import Integers
from sketchmill.input.derived.evaluation import Inputs, labels
from sketchmill.input.values.text import as_text

_MAX_BYTES = 32 << 20
# Python needs about this much for a string and its slot in a dictionary, beside the characters.
_ENTRY_BYTES = 100
_LATEST = threading.local()


def distinct_values(column: pa.Array) -> tuple[pa.Array, Integers]:
    """Return a column's distinct texts, null included, and each row's index. No text is empty."""
    indices, first_rows = number_texts(*Spans.of_array(column))
    return taken(column, first_rows), indices


def _distinct_inputs(inputs: Inputs) -> tuple[pa.Array, Integers]:
    """Return the distinct texts of the first input, and each row's index, without copying all."""
    # A block's `browser`, `os` and `bot` come one after another, from the same long agents.
    if getattr(_LATEST, "spans", None) is not inputs.values:
        indices, first_rows = number_texts(*inputs.values)
        distinct, repaired = as_text(inputs.values.take(first_rows))
        if repaired:  # The warning counts records, and not distinct values.
            return distinct_values(inputs.text())
        _LATEST.spans, _LATEST.numbered = inputs.values, (distinct, indices)
    numbered: tuple[pa.Array, Integers] = _LATEST.numbered
    return numbered


class ValueCache:
    """A ValueCache applies a function to columns of text, and remembers its recent results.

    Threads may share it. When it is full it starts afresh, which costs frequent values one more
    call each, and saves the bookkeeping of an eviction order on every hit.
    """

    def __init__(self, function: Callable[[str], str | None], max_bytes: int = _MAX_BYTES) -> None:
        self._function, self._max_bytes = function, max_bytes
        self._results: dict[str | None, str] = {None: ""}
        self._size = 0
        self._lock = threading.Lock()

    def map(self, column: pa.Array) -> Spans:
        """Return the function's result for each value. A missing value stays missing."""
        return self._map_distinct(*distinct_values(column))

    def map_inputs(self, inputs: Inputs) -> Spans:
        """Return the function's result for each value of a rule's first input."""
        return self._map_distinct(*_distinct_inputs(inputs))

    def _map_distinct(self, distinct: pa.Array, indices: Integers) -> Spans:
        values = distinct.to_pylist()
        # The functions hold the interpreter's lock anyway, so waiting here costs no parallelism.
        with self._lock:
            results = list(map(self._results.get, values))
            found = [
                self._add(value) if result is None else result
                for value, result in zip(values, results, strict=True)
            ]
        return labels(found, indices)

    def _add(self, value: str) -> str:
        result = self._function(value) or ""
        size = len(value) + len(result) + _ENTRY_BYTES
        if self._size + size > self._max_bytes:
            self._results, self._size = {None: ""}, 0
        if size <= self._max_bytes:
            self._results[value] = result
            self._size += size
        return result
