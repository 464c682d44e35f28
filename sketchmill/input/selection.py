"""A Selection converts the columns of a block for those of its rows that are still wanted."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Flags
from sketchmill.input.batch import Column, ColumnSpec
from sketchmill.input.blocks import WHOLE_RECORD, Block
from sketchmill.input.converter import Converter, raw_values_of, typed_values
from sketchmill.input.detect.other_files import underived
from sketchmill.input.layout import Field
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.values.spans import Spans


class FileColumns(NamedTuple):
    """FileColumns say how the records of a file in one format supply a request's columns."""

    fields: dict[ColumnSpec, Field | None]
    names: dict[ColumnSpec, str]
    converter: Converter
    keyed_file: str | None = None
    """This is the file's name if each record has its own keys, so that those may change."""

    @property
    def raw_names(self) -> list[str]:
        """Return the names of the raw values that the parser must find."""
        fields = filter(None, self.fields.values())
        return list(dict.fromkeys(name for field in fields for name in field.sources))


class Selection:
    """A Selection tracks the rows of a block that have not been rejected or filtered out.

    Columns are converted on first use, so rows that were dropped before then cost nothing.
    """

    def __init__(self, block: Block, columns: FileColumns) -> None:
        self.rows = np.arange(len(block.error_codes))
        self._values = raw_values_of(block)
        self._fields, self._names, self._converter, self._keyed_file = columns
        self._text = block.text
        self._recorded: set[str] = set()
        self._columns: dict[ColumnSpec, Column] = {}

    def column(self, spec: ColumnSpec) -> Column:
        """Return a column for the remaining rows."""
        if spec not in self._columns:
            values, field = self._values, self._fields[spec]
            if field is None:
                values, field = {"none": Spans.missing(len(self.rows))}, Field.of("none")
            self._columns[spec] = self._converter.column(values, self._names[spec], field, spec)
        return self._columns[spec]

    def raw_values(self, spec: ColumnSpec) -> pa.Array | None:
        """Return the unconverted values of a column if they have a type, and else None."""
        field = self._fields[spec]
        return typed_values(self._values, field) if field else None

    def is_costly(self, spec: ColumnSpec) -> bool:
        """Return whether a column takes long to compute."""
        field = self._fields[spec]
        return field is not None and field.is_costly

    def record_presence(self, specs: Iterable[ColumnSpec], stats: ScanStats) -> None:
        """Record which remaining rows have the fields of some columns, if keys may change.

        A field is recorded only once for a block, even if several columns need it.
        """
        if self._keyed_file is None or self._text is None or not len(self.rows):
            return
        from sketchmill.input.field_gaps import Presence

        named = ((spec.field, self._fields[spec]) for spec in specs if spec.field)
        for name, field in dict(underived(named)).items():
            if field and name not in self._recorded and WHOLE_RECORD not in field.sources:
                self._recorded.add(name)
                flags = np.logical_or.reduce([self._values[raw].present for raw in field.sources])
                presence = Presence.of(flags, self.rows, self._text.contents)
                stats.add_presence(name, self._keyed_file, presence)

    def keep(self, kept: Flags) -> None:
        """Drop each remaining row whose flag in `kept` is false."""
        if not kept.all():
            self.rows = self.rows[kept]
            self._values = {name: _filtered(each, kept) for name, each in self._values.items()}
            self._columns = {spec: _filtered(each, kept) for spec, each in self._columns.items()}


def _filtered(column: Any, kept: Flags) -> Any:
    if isinstance(column, pa.Array):
        return column.filter(to_arrow(kept))
    return column.take(kept) if isinstance(column, Spans) else column[kept]
