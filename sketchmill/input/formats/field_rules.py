"""A FieldRule is one entry under `[fields]` in a format's definition."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from sketchmill.errors import UsageError, suggestion
from sketchmill.input.formats import web_fields as web
from sketchmill.input.layout import Field
from sketchmill.input.values import rewriting
from sketchmill.input.values.formatted_times import compile_time_format
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.web import address

_UNITS = {"s": web.SECONDS, "ms": web.MILLISECONDS, "us": web.MICROSECONDS, "ns": web.NANOSECONDS}
_PARTS: dict[str, Callable[[Spans], Spans]] = {
    "address": address,
    "address_before_port": web.address_before_port,
    "method": web.method_of,
    "target": web.target_or_url_of,
    "protocol": web.protocol_of,
    "path": web.path_of,
    "query": web.query_of,
    "host": web.host_of,
    "after_host": web.local_path_of,
    "without_query": web.without_query,
    "offset": rewriting.offset_of,
    "byte_array": rewriting.decoded_byte_arrays,
}
_KEYS: dict[str, type | tuple[type, ...]] = {
    "from": (str, list), "sum": list, "join": list, "take": (str, list), "unit": str,
    "integer_unit": str, "time_format": str, "utc": bool, "values": dict, "notice": str,
}  # fmt: skip
_TYPE_NAMES = {
    str: "a string",
    list: "an array",
    bool: "true or false",
    dict: "a table",
    int: "an integer",
}


class FieldRule(NamedTuple):
    """A FieldRule is one way to derive a field."""

    field: Field
    integer_unit: str = ""
    """This unit applies instead of the field's own if the sample has only integers."""
    notice: str = ""

    def for_sample(self, records: Sequence[Mapping[str, object]]) -> tuple[Field, str]:
        """Return the field for a file with these first records, and what was guessed about it."""
        source = self.field.sources[0]
        if self.integer_unit:
            power = _UNITS[self.integer_unit]
            texts = [str(each[source]) for each in records if each.get(source) not in (None, "-")]
            # No request is shorter than a microsecond, so small integers are not nanoseconds.
            if all(re.fullmatch(r"-?\d{1,19}", text) for text in texts) and any(
                int(text) * 10 ** (power + 9) >= 1000 for text in texts
            ):
                guess = (
                    f'"{source}" has only integers, so its unit was taken to be {self.integer_unit}'
                )
                return self.field._replace(power=power), guess
        return self.field, self.notice


class FieldChoice(NamedTuple):
    """A FieldChoice lists the rules of one field. The first whose values a file has applies."""

    rules: tuple[FieldRule, ...]
    is_optional: bool
    """If this is true, only files that have the values of some rule have the field."""


def check_keys(table: object, types: Mapping[str, type | tuple[type, ...]], what: str) -> None:
    """Raise UsageError unless a TOML table has only known keys, with values of the right types."""
    if not isinstance(table, dict):
        raise UsageError(f"{what} is {table!r}; write it as a table")
    for key, value in table.items():
        if key not in types:
            raise UsageError(f'{what} has the unknown key "{key}"; {suggestion(key, types)}')
        if not isinstance(value, kinds := types[key]):
            wanted = [
                _TYPE_NAMES[kind] for kind in (kinds if isinstance(kinds, tuple) else [kinds])
            ]
            raise UsageError(f'in {what}, "{key}" is {value!r}; give {" or ".join(wanted)}')


def strings(value: object, what: str) -> tuple[str, ...]:
    """Return one string or an array of them as a tuple, or raise UsageError."""
    items: list[Any] = value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) and item for item in items):
        raise UsageError(f"{what} is {value!r}; give strings that are not empty")
    return tuple(items)


def parse_field(name: str, entry: object) -> FieldChoice:
    """Check one entry under `[fields]`, and return its rules."""
    what = f'the field "{name}"'
    rules: list[FieldRule] = []
    is_optional = isinstance(entry, list)
    for each in entry if isinstance(entry, list) else [entry]:
        table: Any = {"from": each} if isinstance(each, str) else each
        check_keys(table, _KEYS, what)
        is_optional |= isinstance(table.get("from"), list)
        rules += _rules(name, table, what)
    if not rules:
        raise UsageError(f"{what} is empty; name the value that it comes from")
    return FieldChoice(tuple(rules), is_optional)


def _rules(name: str, table: dict[str, Any], what: str) -> list[FieldRule]:
    given = [key for key in ("from", "sum", "join") if table.get(key)]
    if len(given) != 1:
        raise UsageError(f'{what} needs exactly one of "from", "sum" and "join"')
    sources = strings(table[given[0]], f'"{given[0]}" in {what}')
    if given == ["join"] and (len(sources) != 2 or "unit" in table):
        raise UsageError(f'"join" in {what} takes two values, a date and a time, and no unit')
    if "unit" not in table and (given == ["sum"] or name == "latency" or "integer_unit" in table):
        raise UsageError(f'{what} needs a "unit"; choose from {", ".join(_UNITS)}')
    unit = _choice(table.get("unit", "s"), [*_UNITS, "bytes"], f'"unit" in {what}')
    _choice(table.get("integer_unit", "s"), list(_UNITS), f'"integer_unit" in {what}')
    parts = strings(table.get("take", []), f'"take" in {what}')
    transforms = [_PARTS[_choice(part, list(_PARTS), f'"take" in {what}')] for part in parts]
    if values := table.get("values"):
        strings(list(values.values()), f'"values" in {what}')
        transforms.append(partial(rewriting.translated, pairs=tuple(values.items())))
    if "time_format" in table:
        compile_time_format(table["time_format"])
    field = Field(
        sources,
        tuple(transforms),
        power=_UNITS.get(unit, 0) if "unit" in table else None,
        dash_is_zero=unit == "bytes",
        negative_is_missing="unit" in table and unit != "bytes",
        time_format=table.get("time_format"),
        always_utc=table.get("utc", False),
    )
    groups = [(source,) for source in sources] if given == ["from"] else [sources]
    extras = table.get("integer_unit", ""), table.get("notice", "")
    return [FieldRule(field._replace(sources=group), *extras) for group in groups]


def _choice(value: str, choices: list[str], what: str) -> str:
    if value not in choices:
        raise UsageError(f'{what} is "{value}"; {suggestion(value, choices)}')
    return value
