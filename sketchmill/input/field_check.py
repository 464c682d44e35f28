"""The driver checks the requested fields, so that a wrong name fails before Spark starts."""

from collections.abc import Iterable

from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import RECORD, TIME, ColumnSpec
from sketchmill.input.blocks import OpenFile
from sketchmill.input.converter import Converter, Values, raw_values_of
from sketchmill.input.derived.registry import rule_for
from sketchmill.input.files.splits import Split
from sketchmill.input.formats import lines
from sketchmill.input.layout import Field
from sketchmill.input.reader import ScanRequest
from sketchmill.input.scan_stats import ScanStats

# This many records of JSON, logfmt or W3C are searched for a field that the first records lack.
_MAX_SEARCHED_RECORDS = 2_000_000


def check_fields(files: Iterable[OpenFile], request: ScanRequest) -> None:
    """Raise UsageError unless each requested field exists in at least one of the files.

    `files` is consumed only until every field has been found.
    """
    unknown = [spec for spec in request.all_specs if spec != RECORD]
    first: OpenFile | None = None
    names: dict[str, None] = {}
    derived: dict[str, None] = {}
    budget = _MAX_SEARCHED_RECORDS
    for opened in files if unknown else ():
        schema = opened.schema
        first = opened if first is None or first.schema.format == lines.NAME else first
        resolver = request.resolver(schema)
        names.update(dict.fromkeys(schema.fields))
        derived.update(dict.fromkeys(resolver.offered()))
        for spec in list(unknown):
            name = request.name_in(schema, spec)
            if name is None or request.field_in(schema, spec) is None:
                continue
            found = (
                not schema.has_dynamic_fields
                or resolver.is_sampled(name)
                or request.options.format is not None
            )
            if not found and budget > 0:
                found, searched = _search(opened, request, spec, budget)
                budget -= searched
            if found:
                unknown.remove(spec)
        if not unknown:
            return
    if first is not None:
        known = list(names if unknown[0] == TIME else names | derived)
        raise UsageError(_unknown_field_message(first, request, unknown[0], known, budget <= 0))


def _search(
    opened: OpenFile, request: ScanRequest, spec: ColumnSpec, budget: int
) -> tuple[bool, int]:
    """Return whether a record has a value for the field, and how many records were searched."""
    field, searched = request.field_in(opened.schema, spec), 0
    assert field is not None
    converter = Converter(opened, request.options, ScanStats())
    for block in opened.blocks(Split.whole(opened.file), field.sources, ScanStats()):
        searched += len(block.error_codes)
        if _has_value(converter, raw_values_of(block), spec.field, field):
            return True, searched
        if searched >= budget:
            break
    return False, searched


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
            f" (only the first {_MAX_SEARCHED_RECORDS:,} records were searched; "
            f"with {param('format', format_name)}, any field name is accepted)"
        )
    return message


def _missing_input(request: ScanRequest, opened: OpenFile, name: str) -> str | None:
    """Return a field that a derived field needs and that a file lacks, if there is one."""
    rule, resolver = rule_for(name, request.options.derived), request.resolver(opened.schema)
    choices = rule.inputs if rule else ()
    return next((each[0] for each in choices if not any(map(resolver.is_sampled, each))), None)
