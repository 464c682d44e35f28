"""Look at the input in the driver, so that a wrong field is refused before Spark starts."""

from collections.abc import Iterable

from jobs.errors import RefusalError, suggestion
from jobs.inputs.batch import RECORD, TIME, Need, View
from jobs.inputs.blocks import OpenFile
from jobs.inputs.converter import Converter
from jobs.inputs.formats import lines
from jobs.inputs.reader import Request
from jobs.inputs.report import Report
from jobs.inputs.splits import Split

# How many records of JSON, logfmt or W3C are searched for a field that the first ones lack.
_SEARCHED_RECORDS = 2_000_000


def check_fields(files: Iterable[OpenFile], request: Request) -> None:
    """Each field must be in some file. Files are opened only until all have been found."""
    unknown = [need for need in request.all_needs if need != RECORD]
    first: OpenFile | None = None
    names: dict[str, None] = {}
    budget = _SEARCHED_RECORDS
    for opened in files if unknown else ():
        schema = opened.schema
        first = opened if first is None or first.schema.format == lines.NAME else first
        names.update(dict.fromkeys(schema.fields))
        for need in list(unknown):
            name = request.name_in(schema, need)
            if name is None or request.field_in(schema, need) is None:
                continue
            found = not schema.is_open or schema.shows(name) or request.options.format is not None
            if not found and budget > 0:
                found, searched = _search(opened, request, need, budget)
                budget -= searched
            if found:
                unknown.remove(need)
        if not unknown:
            return
    if first is not None:
        raise RefusalError(_message(first, request, unknown[0], list(names), budget <= 0))


def _search(opened: OpenFile, request: Request, need: Need, budget: int) -> tuple[bool, int]:
    field, searched = request.field_in(opened.schema, need), 0
    assert field is not None
    converter = Converter(opened, request.options, Report())
    for block in opened.blocks(Split.whole(opened.file), field.sources, Report()):
        text = converter.column(block.values, need.field, field, View.TEXT)
        searched += len(text)
        if text.null_count < len(text):
            return True, searched
        if searched >= budget:
            break
    return False, searched


def _message(
    opened: OpenFile, request: Request, need: Need, names: list[str], gave_up: bool
) -> str:
    file, format_name = opened.file.name, opened.schema.format
    name = request.options.time_field if need == TIME else need.field
    if name is None:
        message = f"{file} has no field that is plainly a time; name one with --time-field"
        message += f": {suggestion('', names)}"
    else:
        message = f'{file} has no field "{name}"; {suggestion(name, names)}'
    if format_name == lines.NAME and request.options.format is None:
        return (
            f'{file} has no field "{name or "time"}": its format was not recognized, so its only '
            'field is "line"; describe it with --format, --log-format or --pattern'
        )
    if gave_up:
        message += (
            f" (only the first {_SEARCHED_RECORDS:,} records were searched; "
            f"with --format {format_name} any name is taken)"
        )
    return message
