"""This module tests the values that a store keeps as text: its groups' labels and top values."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import field, replace

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Flags
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import Check, Filter, evaluate
from sketchmill.input.layout import find_name
from sketchmill.input.values.numbers import as_numbers
from sketchmill.input.values.text import as_text
from sketchmill.language.units import FIELD_UNITS
from sketchmill.store.definition import StoreDefinition

# Other derived fields, such as `route` and `os`, may be the log's own, which a store cannot know.
_STATUS_CLASS, _STATUS_FIELDS = "status_class", ("status", "status_code")
_PREFIXES = {4: 24, 6: 48}
_TYPED_VALUE = re.compile(r"(?i)true|false|-?\d+\.0*")
_MASKS = re.compile(rb"<email>|<user>|\.0/24|::/48")


@dataclass(frozen=True)
class StoredTexts:
    """StoredTexts know which fields some stored values stand for, and how to test those."""

    definition: StoreDefinition
    unknown_units: Collection[str]
    notices: dict[str, None] = field(default_factory=dict)
    """This collects what the tests had to assume, as warnings."""

    @property
    def is_masked(self) -> bool:
        """Whether different values may have been stored as one."""
        return self.definition.is_anonymized

    def is_same(self, name: str, stored: str) -> bool:
        """Tell whether a name is a way to write that of a stored field."""
        return find_name(name, {stored: None}) is not None

    def source_of(self, name: str, stored: Iterable[str]) -> str | None:
        """Return the one of some stored fields that has a field's values, or determines them."""
        known = dict.fromkeys(stored)
        is_class = self.is_same(name, _STATUS_CLASS)
        found = (find_name(each, known) for each in (name, *_STATUS_FIELDS * is_class))
        return next(filter(None, found), None)

    def can_test(self, check: Check, stored: Iterable[str]) -> bool:
        """Tell whether the values of some stored fields decide a comparison."""
        is_time = check.spec.type not in (ColumnType.TEXT, ColumnType.NUMBER)
        return not is_time and self.source_of(check.spec.field, stored) is not None

    def column(self, name: str, columns: Mapping[str, pa.Array]) -> pa.Array:
        """Return the values of a field, for which some stored columns have a source."""
        source = self.source_of(name, columns)
        assert source is not None
        if self.is_same(name, source) or not len(columns[source]):
            return columns[source]
        from sketchmill.input.derived.evaluation import Inputs, padded
        from sketchmill.input.derived.requests import status_class
        from sketchmill.input.options import DerivedOptions
        from sketchmill.input.scan_stats import ScanStats

        statuses, size = padded(Spans.of_array(columns[source])), len(columns[source])
        inputs = Inputs([statuses], [source], size, "", DerivedOptions(), "", ScanStats())
        return as_text(status_class(inputs))[0]

    def passing(self, test: Filter, columns: Mapping[str, pa.Array]) -> Flags:
        """Tell which rows of some stored columns pass a test."""

        def outcome(check: Check) -> Flags:
            name, column = check.spec.field, self.column(check.spec.field, columns)
            if self.is_masked:
                self._check_masked(check, column)
            if not len(column):
                return np.zeros(0, bool)
            if check.spec.type is ColumnType.NUMBER and _has_decimal_commas(column):
                raise UsageError(
                    f'the store keeps "{name}" as text with commas, whose meaning as numbers it '
                    "does not know; compare it as text, in quotes, or ask the input itself"
                )
            if name in self.unknown_units:
                self.check_units([check])
            if check.level:
                passed, guesses = check.level.passes(Spans.of_array(column))
                self.notices.update({f"In the store, {each}.": None for each in guesses})
                return passed ^ check.negated
            if (check.spec.type, check.test) == (ColumnType.TEXT, "in"):
                self._note_other_spellings(check, column)
            return check.passes_texts(column)

        return evaluate(test, outcome)

    def _note_other_spellings(self, check: Check, column: pa.Array) -> None:
        """Warn if a value would have matched in a typed column, as True does true, and 1.0 does 1.

        A store keeps only the text, and cannot tell whether its input had such a type.
        """
        for value in filter(_TYPED_VALUE.fullmatch, map(str, check.values)):
            plain = value.lower().partition(".")[0]
            alone = replace(check, values=(plain,), negated=False, networks=())
            if plain not in check.values and alone.passes(column).any():
                self.notices[
                    f'The store compares "{check.spec.field}" as text, so {value} does not match '
                    f"its value {plain}; write {plain} for that."
                ] = None

    def _check_masked(self, check: Check, column: pa.Array) -> None:
        """Refuse a comparison that needs what was masked, or warn if it may."""
        from sketchmill.input.personal_values import check_items, is_personal

        name, is_list = check.spec.field, (check.spec.type, check.test) == (ColumnType.TEXT, "in")
        is_whole = all(each.prefixlen <= _PREFIXES[each.version] for each in check.networks)
        if is_list and is_whole:
            check_items(name, set(check.values).difference(map(str, check.networks)))
        elif is_personal(name) or is_list:
            raise UsageError(
                f'the store keeps only masked values of "{name}", so a test can only list those or '
                f"wider networks, as in {name}=192.0.2.0/24"
            )
        elif _MASKS.search(Spans.of_array(column).data.tobytes()):
            self.notices[f'A test on "{name}" saw its values as they were stored, masked.'] = None

    def check_units(self, checks: Iterable[Check]) -> None:
        """Raise a UsageError if a number has a unit that its field's stored numbers may lack."""
        for each in checks:
            name = each.spec.field
            known = None if name in self.unknown_units else FIELD_UNITS.get(name)
            if each.unit and (notice := each.check_unit(known, np.ones(1))):
                self.notices[f"In the store, {notice}."] = None

    def plain(self, check: Check) -> Check:
        """Return a comparison without what only its spelling adds, so 300ms is the same as 0.3."""
        name = check.spec.field
        is_own = check.unit is FIELD_UNITS.get(name) and name not in self.unknown_units
        values = tuple(sorted(set(check.values))) if check.test == "in" else check.values
        values = check.values if check.exact else values
        return replace(check, values=values, unit=None if is_own else check.unit, lookalikes=())


def _has_decimal_commas(column: pa.Array) -> bool:
    spans = Spans.of_array(column)
    if not (spans.data == ord(",")).any():
        return False
    return bool((np.isnan(as_numbers(spans)[0]) & ~np.isnan(as_numbers(spans, ",")[0])).any())
