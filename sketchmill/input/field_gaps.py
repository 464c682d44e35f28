"""This module finds a field that a long run of records lacks, as after its key was renamed.

The runs are counted in records and joined across batches and splits, so the warnings do not depend
on where those end.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Flags, Integers
from sketchmill.errors import counted
from sketchmill.input.values.text import decode

_SHOWN_BYTES = 200
# Each rule has the least share of the records outside a gap that have the field, the least number
# of values on either side, and the gap's least share of the file. Optional fields come in bursts,
# so the rarer a field is, the more evidence it takes.
_RULES = ((0.9, 50, 0.01), (0.25, 500, 0.2))
# A gap of this many records matters in a file of any length.
_LONG_GAP = 10_000
_REMEDY = "If its key was renamed, measure the other name too, or give all records the same key."


class Gap(NamedTuple):
    """A Gap is a run of consecutive records that lack a field."""

    records: int = 0
    first: bytes = b""
    """This is the start of its first record."""

    def then(self, later: "Gap") -> "Gap":
        """Return this gap, continued by the one that follows it."""
        return Gap(self.records + later.records, self.first) if self.records else later


class Presence(NamedTuple):
    """A Presence says which of some consecutive records of a file have a field."""

    records: int
    present: int
    leading: Gap = Gap()
    longest: Gap = Gap()
    trailing: Gap = Gap()

    @classmethod
    def of(cls, flags: Flags, rows: Integers, texts: Spans) -> "Presence":
        """Summarize the flags of a block's records, whose texts are at these rows of `texts`."""
        if flags.all():
            return cls(len(flags), len(flags))
        edges = np.concatenate(([-1], np.flatnonzero(flags), [len(flags)]))
        lengths = np.diff(edges) - 1

        def gap(index: int) -> Gap:
            if not lengths[index]:
                return Gap()
            return Gap(int(lengths[index]), texts.bytes_at(rows[edges[index] + 1])[:_SHOWN_BYTES])

        return cls(
            len(flags), len(edges) - 2, gap(0), gap(int(lengths.argmax())), gap(len(lengths) - 1)
        )

    def then(self, later: "Presence") -> "Presence":
        """Return the summary of these records and of those that follow them."""
        joined = self.trailing.then(later.leading)
        return Presence(
            self.records + later.records,
            self.present + later.present,
            self.leading if self.present else joined,
            max(self.longest, joined, later.longest, key=lambda gap: gap.records),
            later.trailing if later.present else joined,
        )


def gap_warnings(presences: Mapping[tuple[str, str], Presence]) -> Iterator[str]:
    """Yield a warning for each field with a suspect gap. The keys are a field and a file's name."""
    by_field: dict[str, dict[str, Presence]] = {}
    for (name, file), presence in presences.items():
        by_field.setdefault(name, {})[file] = presence
    for name, files in sorted(by_field.items()):
        if changed := sorted(file for file, each in files.items() if _changes(each)):
            gap, more = files[changed[0]].longest, len(changed) - 1
            where = changed[0] + (
                f" (and likewise in {counted(more, 'more file')})" if more else ""
            )
            yield (
                f'The field "{name}" is missing from {gap.records:,} consecutive records of '
                f"{where}, although it is common in the others. {_REMEDY} "
                f"The first without it is: {decode(gap.first)}"
            )
        if lacking := _lacking_files(files):
            yield (
                f'The field "{name}" is missing from {counted(len(lacking), "file")}, although it '
                f"is common in the others. {_REMEDY} The first record without it is in "
                f"{lacking[0]}: {decode(files[lacking[0]].longest.first)}"
            )


def _changes(file: Presence) -> bool:
    gap = file.longest.records
    share = 1.0 if gap >= _LONG_GAP else gap / max(file.records, 1)
    return _is_suspect(gap, share, file.present, file.records - gap)


def _lacking_files(files: Mapping[str, Presence]) -> list[str]:
    """Return the files in which no record has the field, if the other files make that suspect."""
    present = sum(each.present for each in files.values())
    others = sum(each.records for each in files.values() if each.present)
    return sorted(
        file
        for file, each in files.items()
        if not each.present and _is_suspect(each.records, 1.0, present, others)
    )


def _is_suspect(gap: int, share: float, present: int, others: int) -> bool:
    """Judge a gap, given that `present` of the `others` records outside it have the field."""
    density = present / max(others, 1)
    return any(
        density >= min_density and min(present, gap * density) >= min_values and share >= min_share
        for min_density, min_values, min_share in _RULES
    )
