"""--window and --by: which group each record of a batch belongs to."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from jobs.engine.windows import Window
from jobs.inputs.batch import TIME, Batch, Need, View
from sketches.columns import present_in, to_arrow, values_of
from sketches.compiled import Integers
from sketches.items import as_items
from sketches.key_table import KeyTable

GroupKey: TypeAlias = tuple[Any, ...]
"""The start of the window if there is one, then the text of each --by field, or None."""


@dataclass(frozen=True)
class Partitioning:
    window: Window | None = None
    by: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.window or self.by)

    @property
    def needs(self) -> list[Need]:
        return [TIME] * bool(self.window) + [Need(field, View.TEXT) for field in self.by]

    def groups_of(self, batch: Batch) -> tuple[Integers, list[GroupKey]]:
        """Each record's place in the list of keys. Some keys may have no record."""
        numbers = np.zeros(batch.size, np.int64)
        keys: list[GroupKey] = [()]
        for need in self.needs:
            column = batch.columns[need]
            if self.window and need == TIME:
                codes, labels = _numbered_integers(self.window.starts(column))
            else:
                codes, labels = _numbered_text(column)
            pairs: Any = range(len(keys) * len(labels))
            numbers = codes if len(keys) == 1 else numbers * len(labels) + codes
            if len(pairs) > max(len(keys), len(labels), 256):
                numbers, pairs = _numbered_integers(numbers)
            keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
        return numbers, keys

    def describe(self, key: GroupKey) -> tuple[str | None, dict[str, str | None]]:
        """A result row's `window` and `group`."""
        label = self.window.label(key[0]) if self.window else None
        return label, dict(zip(self.by, key[bool(self.window) :], strict=True))


def in_order(key: GroupKey) -> list[tuple[int, Any, Any]]:
    """Sorts by window, then by each field: whole numbers by value, then text, then missing."""
    return [
        (2, 0, "")
        if part is None
        else (0, int(part), part)
        if isinstance(part, int) or (part.isdecimal() and len(part) < 30)
        else (1, 0, part)
        for part in key
    ]


def _numbered_integers(values: Integers) -> tuple[Integers, list[Any]]:
    """Logs come in runs of one window, so only the first value of each run is looked up."""
    firsts = np.concatenate(([0], np.flatnonzero(values[1:] != values[:-1]) + 1))
    encoded = to_arrow(values[firsts]).dictionary_encode()
    codes = values_of(encoded.indices, np.int32).astype(np.int64)
    if len(firsts) < len(values):
        codes = np.repeat(codes, np.diff(firsts, append=len(values)))
    return codes, values_of(encoded.dictionary, np.int64).tolist()


def _numbered_text(column: pa.Array) -> tuple[Integers, list[Any]]:
    table, present = KeyTable(), present_in(column)
    codes = table.add(as_items(column)[0])
    labels: list[Any] = table.keys_at(np.arange(table.size))
    if present is not None:
        codes[~present] = len(labels)
        labels.append(None)
    return codes, labels
