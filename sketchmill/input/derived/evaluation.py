"""This module computes a derived field for the records of a block."""

import importlib
import platform
import sys
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Integers, frozen
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.input.files.chunks import PADDING
from sketchmill.input.options import DerivedOptions
from sketchmill.input.scan_stats import Anomaly, Occurrences, ScanStats
from sketchmill.input.values.text import as_text


class Labels(Spans):
    """Labels are Spans that remember the few texts from which they were taken."""

    coded: tuple[Spans, Integers] | None = None
    """These are the texts and the index of each value. Spans made from these do not have them."""

    @classmethod
    def of(cls, texts: Spans, indices: Integers) -> "Labels":
        """Return the texts at some indices."""
        found = cls(texts.data, texts.starts.take(indices), texts.ends.take(indices))
        found.coded = texts, indices
        return found


@dataclass(frozen=True)
class Inputs:
    """Inputs are what the function of a derived field gets, for the records of one block."""

    columns: list[Spans]
    """These are the values of the rule's inputs. Searches may read past the end of each value."""
    names: list[str]
    """These are the fields that supplied the columns."""
    count: int
    argument: str
    options: DerivedOptions
    file_name: str
    stats: ScanStats

    @property
    def values(self) -> Spans:
        """Return the values of the first input."""
        return self.columns[0]

    def text(self, index: int = 0) -> pa.Array:
        """Return an input as Arrow text, and count the values that were not UTF-8."""
        text, repaired = as_text(self.columns[index])
        if repaired:
            self.stats.add_anomaly(Anomaly.NOT_UTF8, "", Occurrences(repaired, self.file_name, ""))
        return text

    def warn(self, notice: str) -> None:
        """Give the run a warning, in a sentence that continues "In FILE, "."""
        self.stats.notices.setdefault(notice, self.file_name)


def evaluate(function: str, inputs: Inputs) -> Spans:
    """Import the function that a rule names, and return its values."""
    if not inputs.count:
        return Spans.missing(0)
    module, _, name = function.partition(".")
    try:
        code = importlib.import_module(f"{__package__}.{module}")
        compute: Callable[[Inputs], Spans] = getattr(code, name)
        return compute(inputs)
    except ModuleNotFoundError as error:
        # The check before a job on a cluster leaves these packages out, as most jobs need none.
        raise UsageError(
            f"a derived field needs the module {error.name}, which {sys.executable} on "
            f"{platform.node()} lacks; install sketchmill's dependencies there, or ship an "
            "environment, which `sketchmill bundle --environment` packs"
        ) from error


def padded(spans: Spans) -> Spans:
    """Return the same values in a buffer that has room for whole-vector reads after each."""
    if spans.ends.max(initial=0) + PADDING <= len(spans.data):
        return spans
    return joined_buffers(spans)


def joined_buffers(*columns: Spans) -> Spans:
    """Return the values of some columns, one column after another, in a new padded buffer."""
    parts = [column.gathered() for column in columns]
    data = np.concatenate([*(data for data, _ in parts), np.zeros(PADDING, np.uint8)])
    lengths = np.concatenate([np.diff(offsets) for _, offsets in parts])
    ends = np.cumsum(lengths)
    return Spans(frozen(data), ends - lengths, ends)


def with_own_values(name: str, own: Spans, derived: Spans, inputs: Inputs) -> Spans:
    """Return the derived values, except in the records that have a field of that name."""
    if not (has_own := own.present).any():
        return derived
    inputs.stats.add_own_name(name, inputs.file_name)
    rows = np.arange(inputs.count)
    return joined_buffers(derived, own).take(rows + inputs.count * has_own)


def labels(texts: Sequence[str | None], indices: Integers) -> Spans:
    """Return the texts at these indices, sharing one small buffer. An empty text is missing."""
    numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    indices = np.fromiter(map(numbers.__getitem__, texts), np.int64, len(texts))[indices]
    encoded = [(text or "").encode(errors="replace") for text in numbers]
    lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
    data, ends = np.frombuffer(b"".join(encoded) + bytes(PADDING), np.uint8), np.cumsum(lengths)
    return Labels.of(Spans(data, ends - lengths, ends), indices)
