"""A ScanRequest says what a pass reads, and finds the file and the field that supply it.

Its options combine with each other, with any conditions, and with the columns of `batch`: fields of
any type, RAW, FILE, POSITION and LINE.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Self

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import (
    FILE,
    LINE,
    POSITION,
    RAW,
    RECORD,
    TIME,
    ColumnSpec,
    ColumnType,
)
from sketchmill.input.blocks import WHOLE_RECORD, OpenFile
from sketchmill.input.conditions import Check, Filter, parse_filter, with_fields
from sketchmill.input.derived.registry import needed_names
from sketchmill.input.derived.resolution import Resolver
from sketchmill.input.detect.formats import NotRecordsError, check_text
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.files.small_files import SmallFile
from sketchmill.input.files.source import Source
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import lines
from sketchmill.input.layout import Field, Schema, raw_fields
from sketchmill.input.opening import LayoutCache, open_file
from sketchmill.input.options import ReadOptions
from sketchmill.input.scan_stats import (
    ScanStats,
)
from sketchmill.input.values import clock
from sketchmill.language.tree import leaves
from sketchmill.storage.listing import InputFile
from sketchmill.storage.staged_output import StagedOutput

_PLACES = (FILE, POSITION, LINE)


class RecordUnit(enum.Enum):
    """A RecordUnit says what one record is."""

    PARSED = enum.auto()
    """It is a record of the file's format."""
    LINE = enum.auto()
    """It is a plain line, unless the request needs a field or describes a format.

    Detection would mistake a first line for a header, or reject lines that do not fit a format.
    """
    FILE = enum.auto()
    """It is a whole file, which has the columns RECORD and FILE and no fields."""


@dataclass(frozen=True)
class ScanRequest:
    """A ScanRequest says which columns to read, and which conditions records must satisfy."""

    options: ReadOptions
    specs: tuple[ColumnSpec, ...]
    conditions: tuple[Filter, ...] = ()
    """A record must pass all of these. None of them is an And."""
    rejects: StagedOutput | None = None
    """If this is set, every rejected record is saved there."""
    optional: frozenset[ColumnSpec] = frozenset()
    """These of the `specs` are supplied where they can be, and change nothing else in the run.

    They reject no record, skip no file, and are counted in no warning.
    """
    defers_optional: bool = False
    """If this is true, a batch lacks the optional columns, and `Batch.fetch` gives them."""
    unit: RecordUnit = RecordUnit.PARSED
    is_verbatim: bool = False
    """If this is true, each block gives a batch with an Excerpt, for a job that copies the input.

    An empty batch ends each split. Lines of another format than their file's are rejected.
    """
    has_excerpts: bool = False
    """If this is true, each block gives batches with an Excerpt, and is otherwise read as usual."""
    skips_nothing: bool = False
    """If this is true, files that are blank, or binary and named, are read as lines.

    Without conditions, the records of a file that lacks a field are then rejected, not skipped.
    """
    keeps_whole: Callable[[Schema], bool] | None = None
    """If this is true of a file, its first split reads all of it and the others read nothing."""
    counts_files: bool = False
    """If this is true, the statistics also count the records of each file."""
    has_request_clients: bool = False
    """If this is true, an error log's `client` is read only with another of its fields."""
    layouts: LayoutCache = dataclasses.field(default_factory=LayoutCache, compare=False, repr=False)
    """All requests of a run share this, so that the format of each file is detected once."""
    now: int = dataclasses.field(default_factory=lambda: clock.now(), compare=False, repr=False)
    """Relative times in tests count from this time, in every task."""
    names_with_not: frozenset[str] = frozenset()
    """The input has these fields, such as "Not After", so the tests do not read `not` in them."""

    def __post_init__(self) -> None:
        if self.is_verbatim and self.options.anonymize:
            raise UsageError(
                f"this job works on the input's own bytes, so it cannot honour "
                f"{param('anonymize', True)}; run it on a masked copy, which "
                "`sketchmill records` prints with that option"
            )

    def with_own_names(self, names: Iterable[str]) -> Self:
        """Return the request with these names among those that are never derived."""
        derived = self.options.derived
        derived = replace(derived, own_names=frozenset([*(derived.own_names or ()), *names]))
        return replace(self, options=replace(self.options, derived=derived))

    def with_names_with_not(self, names: Iterable[str]) -> Self:
        """Return the request for an input that has some fields whose names begin with "not"."""
        names = frozenset(names)
        conditions = tuple(with_fields(each, names) for each in self.conditions)
        return replace(self, conditions=conditions, names_with_not=names)

    @functools.cached_property
    def tests(self) -> dict[ColumnSpec, Filter]:
        """The test of each requested column that holds the outcome of one."""
        tested = (spec for spec in self.specs if spec.type is ColumnType.TEST)
        tests = {spec: parse_filter(spec.field, self.options, "rate", self.now) for spec in tested}
        return {spec: with_fields(test, self.names_with_not) for spec, test in tests.items()}

    @property
    def checks(self) -> list[Check]:
        """The comparisons of all conditions and tests."""
        filters = (*self.conditions, *self.tests.values())
        return [check for each in filters for check in leaves(each)]

    @functools.cached_property
    def condition_specs(self) -> list[ColumnSpec]:
        """The columns that the conditions test."""
        return [check.spec for each in self.conditions for check in leaves(each)]

    @functools.cached_property
    def all_specs(self) -> list[ColumnSpec]:
        """The columns that the input must supply, including those that the conditions test."""
        required = [spec for spec in self.specs if spec not in self.optional]
        return list(dict.fromkeys([*self._inputs(required), *self.condition_specs]))

    @functools.cached_property
    def optional_specs(self) -> list[ColumnSpec]:
        """The columns that the input may supply besides."""
        inputs = self._inputs([spec for spec in self.specs if spec in self.optional])
        wanted = {spec.plain for spec in self.specs}
        # Text that is only tested is tested once for each of its values.
        read = (spec for spec in inputs if spec not in self.all_specs)
        return list(dict.fromkeys(spec if spec in wanted else _coded(spec) for spec in read))

    def _inputs(self, specs: list[ColumnSpec]) -> list[ColumnSpec]:
        plain = (spec for spec in specs if spec not in self.tests and spec not in _PLACES)
        tested = (c.spec for spec in specs if spec in self.tests for c in leaves(self.tests[spec]))
        return [*(RECORD if spec == RAW else spec.plain for spec in plain), *tested]

    @property
    def names(self) -> list[str]:
        """The names of the fields that the columns, the conditions and the options name."""
        names = [*(spec.field for spec in self.all_specs), self.options.time_field]
        return list(dict.fromkeys(filter(None, names)))

    @functools.cached_property
    def reads_client(self) -> bool:
        """Whether `client` is read, or a field that is derived from it."""
        names = needed_names(self.names, self.options.derived)
        return any(name.casefold() == "client" for name in names)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether text is read as plain lines, without parsing them into fields."""
        options = self.options
        described = options.log_format, options.pattern, options.separator, options.header_line
        return (
            self.unit is RecordUnit.LINE
            and set(self.all_specs) <= {RECORD}
            and options.format in (None, lines.NAME)
            and all(option is None for option in described)
        )

    @functools.cached_property
    def text_options(self) -> ReadOptions:
        """The options with which text is opened."""
        return replace(self.options, format=lines.NAME) if self.is_plain else self.options

    def open(
        self, file: InputFile, stats: ScanStats, small: SmallFile | None = None
    ) -> OpenFile | None:
        """Open a file, or record in `stats` why it has no readable records and return None.

        A file that holds no records raises NotRecordsError if the user named it. `small` has
        the bytes of a file that has been read already.
        """
        # Plain lines have no format to detect, so the cache would only cost time.
        layouts = None if self.is_plain else self.layouts
        opened = open_file(file, self.text_options, stats, layouts, small)
        if opened is None:
            if self.skips_nothing and not (
                file.name in stats.skipped or file.name in stats.damaged
            ):
                blank = lines.LinesLayout(format=lines.NAME, fields=raw_fields(["line"]))
                return TextFile(Source(file, self.options.encoding), blank)
        elif self.is_plain and self.options.format is None and isinstance(opened, TextFile):
            try:
                check_text(file.name, opened.source.head)
            except NotRecordsError as error:
                if not file.named:
                    stats.skipped[file.name] = str(error)
                    return None
                if not self.skips_nothing:
                    raise
        return opened

    def check_lookalikes(self, schema: Schema) -> None:
        """Raise UsageError if an unquoted value seems to go on into a test of a known field.

        The parser reads `agent~bot and unit price=5` as one test, since the words could be prose.
        """
        for check in self.checks:
            for name in filter(schema.has_sampled_field, check.lookalikes):
                raise UsageError(
                    f'the value that "{check.spec.field}" is compared with seems to go on into a '
                    f'test of the field "{name}"; put that name in quotes if it does, and else the '
                    "whole value"
                )

    def name_in(self, schema: Schema, spec: ColumnSpec) -> str | None:
        """Return the name of the field for a column, or None if no time field is known.

        The typed column `time` is the time field too, unless a file has a column of that name.
        """
        if spec == TIME:
            return self.options.time_field or schema.default_time_field()
        is_time = spec.type is ColumnType.ARROW and spec.field == "time"
        if is_time and (schema.has_requests or not schema.has_sampled_field("time")):
            return self.name_in(schema, TIME) or "time"
        return spec.field

    def field_in(self, schema: Schema, spec: ColumnSpec) -> Field | None:
        """Return the field that supplies a column, or None if the schema has no such field."""
        if spec == RECORD:
            return Field.of(WHOLE_RECORD)
        name = self.name_in(schema, spec)
        return self.resolver(schema).field(name) if name else None

    def raw_names_in(self, schema: Schema) -> list[str]:
        """Return the raw values that are read from a file. WHOLE_RECORD stands for all of them."""
        fields = (self.field_in(schema, spec) for spec in [*self.all_specs, *self.optional_specs])
        return raw_names_of(fields) + [WHOLE_RECORD] * self.is_verbatim

    def resolver(self, schema: Schema) -> Resolver:
        """Return what finds the fields of a schema, the derived ones included."""
        hides_incidental = False
        if self.has_request_clients and schema.kind is LogKind.SERVER_ERRORS:
            names = set(needed_names(self.names, self.options.derived)) - {"time"}
            fields = map(schema.field, filter(schema.has_sampled_field, names))
            hides_incidental = all(each.is_incidental for each in fields if each)
        return Resolver(schema, self.options.derived, hides_incidental)


def raw_names_of(fields: Iterable[Field | None]) -> list[str]:
    """Return the raw values that a parser must find for some fields, each once."""
    return list(dict.fromkeys(name for field in fields if field for name in field.sources))


def _coded(spec: ColumnSpec) -> ColumnSpec:
    is_text = spec.type is ColumnType.TEXT and spec != RECORD
    return spec._replace(type=ColumnType.CODED) if is_text else spec
