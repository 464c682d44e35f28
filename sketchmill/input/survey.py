"""A Survey says what the input is, from a sample of its files that the driver opens once."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field
from typing import Protocol

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import RECORD, TIME, ColumnSpec
from sketchmill.input.blocks import OpenFile
from sketchmill.input.converter import Converter, Values, raw_values_of
from sketchmill.input.derived.registry import rule_for
from sketchmill.input.detect.formats import NotRecordsError
from sketchmill.input.detect.samples import MAX_SEARCHED_RECORDS
from sketchmill.input.detect.vocabulary import LogKind, is_documentation
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import lines
from sketchmill.input.layout import Field, Schema
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.storage.listing import InputFile

# The driver opens the files one after another, which takes a request each in object storage.
MAX_SAMPLED_FILES = 128
_WITHOUT_DIGITS = str.maketrans("", "", "0123456789")
# Refusing a field that exists is worse than a slow error, so that search goes further.
_RECORDS_BEFORE_REFUSAL = 4 * MAX_SEARCHED_RECORDS
# A file that is one long line has a head of many megabytes, which is read again when needed.
_MAX_KEPT_HEAD = 1 << 18


class InputSample(Protocol):
    """An InputSample yields the sampled files that have records, as often as it is asked."""

    @property
    def is_whole(self) -> bool:
        """Whether the sample has every file of the input."""

    def __iter__(self) -> Iterator[OpenFile]:
        """Yield the sampled files in the order of the input, opening each when it is reached."""

    def others(self) -> Iterator[OpenFile]:
        """Yield the files that are not in the sample."""


@dataclass(frozen=True)
class FileSample:
    """A FileSample is up to MAX_SAMPLED_FILES files, of every kind of name and from all over."""

    files: Sequence[InputFile]
    request: ScanRequest
    is_tolerant: bool = False
    """If this is true, a named file that holds no records is skipped, like one in a folder."""
    stats: ScanStats = field(default_factory=ScanStats)
    """These have the files that turned out to be damaged or were skipped."""
    _kept: dict[int, OpenFile | None] = field(default_factory=dict)

    @property
    def is_whole(self) -> bool:
        return len(self.files) <= MAX_SAMPLED_FILES

    def __iter__(self) -> Iterator[OpenFile]:
        has_records = False
        for opened in filter(None, map(self._open, self._sampled())):
            has_records = True
            yield opened
        if not has_records:
            if (opened_later := next(self.others(), None)) is not None:
                yield opened_later
            elif self.stats.skipped:
                raise UsageError(next(iter(self.stats.skipped.values())))

    def others(self) -> Iterator[OpenFile]:
        numbers = sorted(set(range(len(self.files))).difference(self._sampled()))
        return filter(None, map(self._open, numbers))

    def unlike_files(self) -> Iterator[OpenFile]:
        """Yield the first file with records, and the first of each other kind of name."""
        if first := next(iter(self), None):
            later = filter(None, map(self._open, self._first_of_each_name()))
            yield from (first, *(each for each in later if each.file != first.file))

    def _first_of_each_name(self) -> Sequence[int]:
        """Return files that stand for rare kinds, as one access.log among many error.log.N.gz."""
        numbered = reversed(list(enumerate(self.files)))
        firsts = {file.name.translate(_WITHOUT_DIGITS): number for number, file in numbered}
        return _evenly_spaced(sorted(firsts.values()), MAX_SAMPLED_FILES // 2)

    def _sampled(self) -> Iterator[int]:
        # Most questions are answered by the first file, before the other names are looked at.
        if self.files:
            yield 0
        everything = range(len(self.files))
        if self.is_whole:
            yield from everything[1:]
            return
        rare = self._first_of_each_name()
        yield from sorted({*rare, *_evenly_spaced(everything, MAX_SAMPLED_FILES - len(rare))})[1:]

    def _open(self, number: int) -> OpenFile | None:
        if number in self._kept:
            return self._kept[number]
        file = self.files[number]
        try:
            opened = self.request.open(file, self.stats)
        except NotRecordsError as error:
            if not self.is_tolerant:
                raise
            self.stats.skipped[file.name] = str(error)
            return None
        is_small = not isinstance(opened, TextFile) or len(opened.source.head) <= _MAX_KEPT_HEAD
        if is_small and len(self._kept) < MAX_SAMPLED_FILES:
            self._kept[number] = opened
        return opened


def _evenly_spaced(numbers: Sequence[int], count: int) -> Sequence[int]:
    if len(numbers) <= count:
        return numbers
    return [numbers[step * (len(numbers) - 1) // (count - 1)] for step in range(count)]


@dataclass(frozen=True)
class Survey:
    """A Survey answers what a job must know before it reads: kinds, fields, times and units.

    It opens no more of the sample than an answer needs. A pass that then meets a file which
    contradicts the survey is repeated, see `Dataset.corrected_by`.
    """

    sample: InputSample
    request: ScanRequest

    def __iter__(self) -> Iterator[OpenFile]:
        """Yield the sampled files that have records."""
        return iter(self.sample)

    def all_files(self) -> Iterator[OpenFile]:
        """Yield the sample and then all other files, for a search that must not give up."""
        return itertools.chain(self.sample, () if self.sample.is_whole else self.sample.others())

    def unlike_files(self) -> Iterator[OpenFile]:
        """Yield one file of the sample for each kind of name, for a look that must be cheap."""
        return self.sample.unlike_files() if isinstance(self.sample, FileSample) else iter(self)

    @property
    def first(self) -> OpenFile | None:
        """The first file that has records."""
        return next(iter(self), None)

    def schemas(self, kind: LogKind | None = None) -> Iterator[Schema]:
        """Yield the schemas of the sample, or those of one kind. A README does not count."""
        for opened in self:
            schema = opened.schema
            is_log = schema.kind is LogKind.REQUESTS or not is_documentation(opened.file.name)
            if is_log and kind in (None, schema.kind):
                yield schema

    def has(self, kind: LogKind) -> bool:
        """Tell whether a file of the sample is a log of this kind."""
        return any(self.schemas(kind))

    def has_format(self, name: str) -> bool:
        """Tell whether a file of the sample has this format."""
        return any(schema.format == name for schema in self.schemas())

    def has_only(self, kind: LogKind) -> bool:
        """Tell whether the sample has records, and all its files are logs of this kind."""
        return self.first is not None and all(each.schema.kind is kind for each in self)

    def has_field(self, name: str, kind: LogKind | None = None) -> bool:
        """Tell whether a file of any kind, or of one kind, begins with a field or can derive it."""
        return any(self.request.resolver(each).is_sampled(name) for each in self.schemas(kind))

    def is_in_every_file(self, *names: str) -> bool:
        """Tell whether each file of the sample begins with one of these fields."""
        return all(any(map(each.has_sampled_field, names)) for each in self.schemas())

    @property
    def has_times(self) -> bool:
        """Whether a file of the sample has a time field."""
        return any(self.request.field_in(each.schema, TIME) for each in self)

    @property
    def level_field(self) -> str | None:
        """The name of the field that holds the level, if every file has one of the same name."""
        names = {schema.level_field for schema in self.schemas()}
        return names.pop() if len(names) == 1 else None

    @property
    def has_request_clients(self) -> bool:
        """Whether a file has clients of requests, which an error log's must then not join."""
        return any(each.schema.has_request_clients for each in self)

    def has_unit(self, name: str) -> bool:
        """Tell whether the first format with this field converts it to seconds or bytes."""
        found = next(filter(None, (each.schema.field(name) for each in self)), None)
        return found is not None and found.power is not None

    def own_names(self, names: Iterable[str]) -> set[str]:
        """Return those of some names that are fields of the input, and so are never derived.

        This searches the records too, for a caller that cannot correct a wrong guess later.
        """
        missing, search = set(names), _RecordSearch(self.request, MAX_SEARCHED_RECORDS)
        wanted = set(missing)
        for opened in self if missing else ():
            schema = opened.schema
            missing -= {name for name in missing if schema.has_sampled_field(name)}
            if schema.has_dynamic_fields:
                missing -= search.found(opened, {name: schema.field(name) for name in missing})
            if not missing:
                break
        return wanted - missing

    def check_fields(self, request: ScanRequest, skips_damaged: bool = False) -> None:
        """Raise a UsageError unless each field of a request exists in at least one file.

        A wrong name then fails before Spark starts. With `skips_damaged`, a file whose format was
        detected from the little that precedes some damage does not count.
        """
        unknown = [spec for spec in request.all_specs if spec != RECORD]
        first: OpenFile | None = None
        names: dict[str, None] = {}
        derived: dict[str, None] = {}
        search = _RecordSearch(request, _RECORDS_BEFORE_REFUSAL)
        for opened in self.all_files() if unknown else ():
            if skips_damaged and isinstance(opened, TextFile) and opened.source.damage:
                continue
            schema, resolver = opened.schema, request.resolver(opened.schema)
            first = opened if first is None or first.schema.format == lines.NAME else first
            names.update(dict.fromkeys(schema.fields))
            derived.update(dict.fromkeys(resolver.offered()))
            is_fixed = not schema.has_dynamic_fields or request.options.format is not None
            named = {spec: request.name_in(schema, spec) for spec in unknown}
            fields = {name: request.field_in(schema, spec) for spec, name in named.items() if name}
            found = {n for n, f in fields.items() if f and (is_fixed or resolver.is_sampled(n))}
            found |= search.found(opened, {n: f for n, f in fields.items() if n not in found})
            if not (unknown := [spec for spec in unknown if named[spec] not in found]):
                return
        if first is not None:
            known = list(names if unknown[0] == TIME else names | derived)
            gave_up = search.budget <= 0
            raise UsageError(_unknown_field_message(first, request, unknown[0], known, gave_up))


@dataclass
class _RecordSearch:
    """A _RecordSearch looks for fields that the first records of a file lack."""

    request: ScanRequest
    budget: int
    """This many more records may be searched, in all files together."""

    def found(self, opened: OpenFile, fields: dict[str, Field | None]) -> set[str]:
        """Return the names of those fields for which a record of a file has a value."""
        missing = {name: each for name, each in fields.items() if each}
        if not missing or self.budget <= 0:
            return set()
        wanted, converter = set(missing), Converter(opened, self.request.options, ScanStats())
        raw_names = sorted({source for each in missing.values() for source in each.sources})
        for block in opened.blocks(Split.whole(opened.file), raw_names, ScanStats()):
            self.budget -= len(block.error_codes)
            values = raw_values_of(block)
            missing = {n: f for n, f in missing.items() if not _has_value(converter, values, n, f)}
            if not missing or self.budget <= 0:
                break
        return wanted - missing.keys()


def _has_value(converter: Converter, values: Values, name: str, field: Field) -> bool:
    """Return whether some records have a field, or else the fields that it is derived from."""
    if (derivation := field.derivation) is None:
        text = converter.text(values, name, field)
        return bool(text.null_count < len(text))
    if derivation.own and _has_value(converter, values, name, derivation.own):
        return True
    return all(_has_value(converter, values, *each) for each in derivation.required_inputs)


def _unknown_field_message(
    opened: OpenFile, request: ScanRequest, spec: ColumnSpec, names: list[str], gave_up: bool
) -> str:
    file, format_name = opened.file.name, opened.schema.format
    name = request.options.time_field if spec == TIME else spec.field
    if name is None:
        message = f"{file} has no obvious time field; name one with {param('time_field')}"
        message += f": {suggestion('', names)}"
    elif source := _missing_input(request, opened, name):
        message = f'{file} has no field "{name}", nor the field "{source}" that it is derived from'
        message += f"; {suggestion(source, [each for each in names if each != name])}"
    else:
        message = f'{file} has no field "{name}"; {suggestion(name, names)}'
    if format_name == lines.NAME and request.options.format is None:
        own = ", ".join(f'"{each}"' for each in opened.schema.fields)
        only = (
            f"its only fields are {own}" if opened.schema.envelopes else f"its only field is {own}"
        )
        if name and any(name == each.name for each in request.options.derived.extractions):
            name = _missing_input(request, opened, name) or name
        return (
            f'{file} has no field "{name or "time"}": its format was not recognized, so {only}; '
            f"describe it with {param('format')}, {param('log_format')} or "
            f"{param('pattern')}"
        )
    if gave_up:
        message += (
            f" (only the first {_RECORDS_BEFORE_REFUSAL:,} records were searched; "
            f"with {param('format', format_name)}, any field name is accepted)"
        )
    return message


def _missing_input(request: ScanRequest, opened: OpenFile, name: str) -> str | None:
    """Return a field that a derived field needs and that a file lacks, if there is one."""
    rule, resolver = rule_for(name, request.options.derived), request.resolver(opened.schema)
    choices = rule.inputs if rule else ()
    return next((each[0] for each in choices if not any(map(resolver.is_sampled, each))), None)
