"""This module reads and checks the TOML definition of a format, which docs/formats.md describes."""

import functools
import re
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import field
from functools import partial
from typing import Any, NamedTuple

from sketches._core.columns.spans import Spans
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, suggestion
from sketchmill.input.formats import web_fields as web
from sketchmill.input.layout import Field, TextSample
from sketchmill.input.values import rewriting
from sketchmill.input.values.times import compile_time_format
from sketchmill.input.values.web import address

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
    "percent_decoded": rewriting.percent_decoded,
    "plus_decoded": rewriting.with_spaces_for_plus,
}
_KEYS: dict[str, type | tuple[type, ...]] = {
    "from": (str, list), "sum": list, "join": list, "take": (str, list), "unit": str,
    "integer_unit": (str, list), "time_format": str, "utc": bool, "values": dict, "notice": str,
    "before": (str, list),
}  # fmt: skip
_TYPE_NAMES = {
    str: "a string",
    list: "an array",
    bool: "true or false",
    dict: "a table",
    int: "an integer",
    float: "a number with a decimal point",
}
_Types = dict[str, type | tuple[type, ...]]
_PARSER_KEYS: dict[str, _Types] = {
    "template": {"template": str, "required": str, "integers": list, "padded": bool},
    "json": {"keys": list},
    "logfmt": {"keys": list},
    "ltsv": {"keys": list},
    "delimited": {
        "separator": str, "columns": list, "directive": str, "comment": str, "quoting": bool,
        "padded": bool,
    },
}  # fmt: skip
_LINE_KEYS: _Types = {"only": dict, "skip": dict, "ignore": str}
_FORM_KEYS: _Types = {
    "match": str, "first_line": str, "priority": int, "web": bool, "nginx_names": bool,
    "fields": dict, "missing": str, "min_share": float,
}  # fmt: skip
_FILE_KEYS: _Types = {
    "name": str, "description": str, "parser": str, "variants": list, "prefixes": list,
    "samples": list,
}  # fmt: skip
_PREFIX_KEYS: _Types = {"match": str, "template": str, "priority": int, "fields": dict}
# Hardly any request is this short, and hardly any takes as many milliseconds.
_MIN_NANOSECONDS = 10_000


class FieldRule(NamedTuple):
    """A FieldRule is one way to derive a field."""

    field: Field
    integer_units: tuple[str, ...] = ()
    """The first plausible one of these is the unit if the sample has only integers."""
    notice: str = ""

    def for_sample(self, records: Sequence[Mapping[str, object]]) -> tuple[Field, str]:
        """Return the field for a file with these first records, and what was guessed about it."""
        source = self.field.sources[0]
        if not self.integer_units:
            return self.field, self.notice
        texts = [str(each[source]) for each in records if each.get(source) not in (None, "-", "")]
        if texts and all(re.fullmatch(r"[\d.hm]+ ?[nuµm]?s", text) for text in texts):
            return self.field, ""  # Durations such as "250ms" leave nothing to guess.
        if texts and all(re.fullmatch(r"-?\d{1,19}", text) for text in texts):
            median = sorted(map(int, texts))[len(texts) // 2]
            for unit in self.integer_units:
                if unit != "ns" or median >= _MIN_NANOSECONDS:
                    guess = f'"{source}" has only integers, so its unit was taken to be {unit}'
                    return self.field._replace(power=web.UNITS[unit]), guess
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
    is_latency = name == "latency" and sources != ("latency",)
    if "unit" not in table and (given == ["sum"] or is_latency or "integer_unit" in table):
        raise UsageError(f'{what} needs a "unit"; choose from {", ".join(web.UNITS)}')
    unit = _choice(table.get("unit", "s"), [*web.UNITS, "bytes"], f'"unit" in {what}')
    integer_units = strings(table.get("integer_unit", []), f'"integer_unit" in {what}')
    for each in integer_units:
        _choice(each, list(web.UNITS), f'"integer_unit" in {what}')
    parts = strings(table.get("take", []), f'"take" in {what}')
    transforms = [_PARTS[_choice(part, list(_PARTS), f'"take" in {what}')] for part in parts]
    ends = strings(table.get("before", []), f'"before" in {what}')
    transforms += [partial(rewriting.before, text=text) for text in ends]
    if values := table.get("values"):
        strings(list(values.values()), f'"values" in {what}')
        transforms.append(partial(rewriting.translated, pairs=tuple(values.items())))
    if "time_format" in table:
        compile_time_format(table["time_format"])
    field = Field(
        sources,
        tuple(transforms),
        power=web.UNITS.get(unit, 0) if "unit" in table else None,
        dash_is_zero=unit == "bytes",
        negative_is_missing="unit" in table and unit != "bytes",
        time_format=table.get("time_format"),
        always_utc=table.get("utc", False),
    )
    groups = [(source,) for source in sources] if given == ["from"] else [sources]
    extras = integer_units, table.get("notice", "")
    return [FieldRule(field._replace(sources=group), *extras) for group in groups]


def _choice(value: str, choices: list[str], what: str) -> str:
    if value not in choices:
        raise UsageError(f'{what} is "{value}"; {suggestion(value, choices)}')
    return value


@dataclass(frozen=True)
class Form:
    """A Form is one variant of a definition behind one of its prefixes, with the keys of both."""

    parser: str
    prefix: str = ""
    """This template parses the start of a line, and its last variable is left to the parser."""
    match: str = ""
    first_line: str = ""
    keys: tuple[tuple[str, ...], ...] = ()
    priority: int = 0
    web: bool = False
    nginx_names: bool = False
    fields: dict[str, FieldChoice] = field(default_factory=dict)
    only: dict[str, str] = field(default_factory=dict)
    skip: dict[str, str] = field(default_factory=dict)
    ignore: str = ""
    missing: str = ""
    min_share: float = 0.0
    template: str = ""
    required: str = ""
    integers: tuple[str, ...] = ()
    padded: bool = False
    separator: str = ""
    columns: tuple[str, ...] = ()
    directive: str = ""
    comment: str = ""
    quoting: bool = True

    def share(self, sample: TextSample) -> float:
        """Return the fraction of the sample's lines that this form recognizes."""
        if self.first_line and sample.lines:
            return float(re.match(self.first_line, sample.lines[0]) is not None)
        share = sample.share_matching(re.compile(self.match)) if self.match else 0.0
        return share if share >= self.min_share else 0.0

    def has_keys(self, names: Container[str]) -> bool:
        """Return whether the names include one of each group of `keys`."""
        return all(any(key in names for key in group) for group in self.keys)


class Example(NamedTuple):
    """An Example is one of a definition's samples: a small file with one record."""

    text: str
    expected: dict[str, str | int | float]
    """This maps fields to their values, of which the empty string means missing."""


class FormatDefinition(NamedTuple):
    """A FormatDefinition describes a format as data."""

    name: str
    description: str
    forms: tuple[Form, ...]
    examples: tuple[Example, ...]

    def share(self, sample: TextSample) -> float:
        """Return the fraction of the sample's lines that the best-fitting form recognizes."""
        return max(form.share(sample) for form in self.forms)

    def best_form(self, sample: TextSample, names: Container[str] = ()) -> Form:
        """Return the form that fits most lines, or one of higher priority that fits half as many.

        `names` are the keys in the sample, if the parser finds values by key.
        """
        forms = [form for form in self.forms if form.has_keys(names)] or self.forms
        scored = [(form.share(sample), form) for form in forms]
        best = max(share for share, _ in scored)
        close = [(share, form) for share, form in scored if 2 * share >= best]
        return max(close, key=lambda each: (each[1].priority * (best > 0), each[0]))[1]


@functools.lru_cache(256)
def parse_definition(text: str, default_name: str = "definition") -> FormatDefinition:
    """Return the definition in a TOML text, or raise UsageError with what is wrong in it."""
    import tomllib

    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"it is not valid TOML: {error}") from error
    parser = table.get("parser")
    if not isinstance(parser, str) or parser not in _PARSER_KEYS:
        problem = f'is "{parser}"' if "parser" in table else "is missing"
        raise UsageError(f'"parser" {problem}; {suggestion(str(parser), _PARSER_KEYS)}')
    form_keys, file_keys = _FORM_KEYS | _PARSER_KEYS[parser], dict(_FILE_KEYS)
    if parser == "delimited":  # Its lines depend on the header, so no other layout may wrap it.
        del file_keys["prefixes"]
    else:
        form_keys |= _LINE_KEYS
    check_keys(table, file_keys | form_keys, "the definition")
    variants, prefixes = table.get("variants") or [{}], table.get("prefixes") or [{}]
    for variant in variants:
        check_keys(variant, form_keys, "a variant")
    for prefix in prefixes:
        check_keys(prefix, _PREFIX_KEYS, "a prefix")
    shared = {key: value for key, value in table.items() if key in form_keys}
    forms = [_form(parser, shared, variant, prefix) for variant in variants for prefix in prefixes]
    name = table.get("name", default_name)
    examples = tuple(map(_example, table.get("samples", ())))
    return FormatDefinition(name, table.get("description", ""), tuple(forms), examples)


def _form(
    parser: str, shared: dict[str, Any], variant: dict[str, Any], prefix: dict[str, Any]
) -> Form:
    keys: dict[str, Any] = {"nginx_names": parser == "template"} | shared | variant
    entries = shared.get("fields", {}) | variant.get("fields", {}) | prefix.get("fields", {})
    keys["fields"] = {name: parse_field(name, entry) for name, entry in entries.items()}
    keys["match"] = prefix.get("match", "") + keys.get("match", "")
    keys["priority"] = prefix.get("priority", 0) + keys.get("priority", 0)
    keys["keys"] = tuple(strings(group, '"keys"') for group in keys.get("keys", ()))
    for name in ("integers", "columns"):
        keys[name] = strings(keys.get(name, []), f'"{name}"')
    form = Form(parser, prefix.get("template", ""), **keys)
    for name, texts in (("only", form.only), ("skip", form.skip)):
        if not all(isinstance(value, str) for value in texts.values()):
            raise UsageError(f'"{name}" is {texts!r}; give each value as a string')
    if parser == "template" and not form.template:
        raise UsageError("\"template\" is missing; give one such as '$time $level $message'")
    if parser == "delimited" and len(form.separator.encode()) != 1:
        raise UsageError(f'"separator" is {form.separator!r}; give one character, such as "\\t"')
    return form


def _example(table: Any) -> Example:
    check_keys(table, {"text": str, "expect": dict}, "a sample")
    values = table.get("expect", {}).values()
    is_plain = all(type(value) in (str, int, float) for value in values)
    if not table.get("text", "").strip() or not values or not is_plain:
        raise UsageError(
            'a sample needs a "text", and an "expect" that maps fields to strings or numbers; '
            "put quotes around times, and around names that have dots"
        )
    return Example(table["text"], table["expect"])
