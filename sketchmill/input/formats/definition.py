"""This module reads and checks the TOML definition of a format, which docs/formats.md describes."""

import functools
import re
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sketchmill.errors import UsageError, suggestion
from sketchmill.input.formats.field_rules import FieldChoice, check_keys, parse_field, strings
from sketchmill.input.layout import Sample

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
_LINE_KEYS: _Types = {"only": dict, "ignore": str}
_FORM_KEYS: _Types = {
    "match": str, "first_line": str, "priority": int, "web": bool, "nginx_names": bool,
    "fields": dict,
}  # fmt: skip
_FILE_KEYS: _Types = {
    "name": str, "description": str, "parser": str, "variants": list, "prefixes": list,
    "samples": list,
}  # fmt: skip
_PREFIX_KEYS: _Types = {"match": str, "template": str, "priority": int, "fields": dict}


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
    ignore: str = ""
    template: str = ""
    required: str = ""
    integers: tuple[str, ...] = ()
    padded: bool = False
    separator: str = ""
    columns: tuple[str, ...] = ()
    directive: str = ""
    comment: str = ""
    quoting: bool = True

    def share(self, sample: Sample) -> float:
        """Return the fraction of the sample's lines that this form recognizes."""
        if self.first_line and sample.lines:
            return float(re.match(self.first_line, sample.lines[0]) is not None)
        return sample.share_matching(re.compile(self.match)) if self.match else 0.0

    def has_keys(self, names: Container[str]) -> bool:
        """Return whether the names include one of each group of `keys`."""
        return all(any(key in names for key in group) for group in self.keys)


class Example(NamedTuple):
    """An Example is one of a definition's samples: a small file with one record."""

    text: str
    expected: dict[str, str | int | float]
    """This maps fields to their values, of which the empty string means missing."""


class Definition(NamedTuple):
    """A Definition describes a format as data."""

    name: str
    description: str
    forms: tuple[Form, ...]
    examples: tuple[Example, ...]

    def share(self, sample: Sample) -> float:
        """Return the fraction of the sample's lines that the best-fitting form recognizes."""
        return max(form.share(sample) for form in self.forms)

    def best_form(self, sample: Sample, names: Container[str] = ()) -> Form:
        """Return the form that fits most lines, or one of higher priority that fits half as many.

        `names` are the keys in the sample, if the parser finds values by key.
        """
        forms = [form for form in self.forms if form.has_keys(names)] or self.forms
        scored = [(form.share(sample), form) for form in forms]
        best = max(share for share, _ in scored)
        close = [(share, form) for share, form in scored if 2 * share >= best]
        return max(close, key=lambda each: (each[1].priority * (best > 0), each[0]))[1]


@functools.lru_cache(256)
def parse_definition(text: str, default_name: str = "definition") -> Definition:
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
    return Definition(name, table.get("description", ""), tuple(forms), examples)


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
    if not all(isinstance(value, str) for value in form.only.values()):
        raise UsageError(f'"only" is {form.only!r}; give each value as a string')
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
