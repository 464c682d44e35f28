"""This module checks the parameters `route`, `derive`, `geoip` and `trusted_proxy`."""

import ipaddress
import re
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.derived.geoip import GeoDatabase
from sketchmill.input.derived.registry import needed_names
from sketchmill.input.layout import find_name
from sketchmill.input.options import DerivedOptions, Extraction
from sketchmill.input.values.text import text_array
from sketchmill.options import as_path, as_texts

_LITERAL = r"[^{}/?\x00-\x1f]*"
_TEMPLATE = re.compile(
    rf"(?=/)(/{_LITERAL}(\{{[\w-]+\}}{_LITERAL})?)*(/{_LITERAL}\{{[\w-]+\.\.\.\}})?"
)
_DEFINITION = re.compile(r"\s*(\w[\w.-]*)\s*=\s*([^~]*[^~\s])\s*~(.+)", re.DOTALL)
# These are the parts of a regular expression that open a group, or in which "(" is plain text.
_REGEX_PARTS = re.compile(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]])*\]|(\((?!\?)|\(\?P?<\w+>)", re.DOTALL
)
_VALUE_GROUP = "(?P<value>"


def derived_options(keywords: Mapping[str, Any]) -> DerivedOptions:
    """Check the parameters of derived fields among some keywords, and load the `geoip` file."""
    geoip = keywords.get("geoip")
    options = DerivedOptions(
        route=as_templates(keywords.get("route")),
        extractions=as_extractions(keywords.get("derive")),
        geoip=None if geoip is None else GeoDatabase.load(as_path("geoip", geoip)),
        trusted_proxy=as_networks(keywords.get("trusted_proxy")),
    )
    for name, source, _ in options.extractions:
        if any(find_name(each, {name: 0}) for each in needed_names([source], options)):
            raise UsageError(
                f'{param("derive")} derives "{name}" from itself; give it another name'
            )
    return options


def as_templates(value: object) -> tuple[str, ...]:
    """Return the templates of the parameter `route`, in their order."""
    templates = as_texts("route", value)
    for template in templates:
        if not (_TEMPLATE.fullmatch(template) and template.isprintable()):
            raise UsageError(
                f'{param("route")} is "{template}"; write a path with at most one placeholder in '
                "each segment, such as /users/{name}, or /static/{rest...} for all that follows"
            )
        if re.search(r"/(:\w+|<[\w:]+>|\*+)(/|$)", template):
            raise UsageError(
                f'{param("route")} is "{template}", which would be compared as plain text; write '
                "{name} for one segment, or {rest...} for all that follows"
            )
    return templates


def as_extractions(value: object) -> tuple[Extraction, ...]:
    """Return the fields that the parameter `derive` defines."""
    extractions: dict[str, Extraction] = {}
    for text in as_texts("derive", value):
        subject = f'{param("derive")} is "{text}"'
        if not (found := _DEFINITION.fullmatch(text)):
            raise UsageError(f"{subject}; write NAME=FIELD~REGEX, such as 'lang=path~^/(en|de)/'")
        name, source, regex = found.groups()
        if find_name(name, extractions):
            raise UsageError(f'{param("derive")} defines "{name}" twice; give each its own name')
        extractions[name] = Extraction(name, source, _with_one_group(subject, name, regex))
    return tuple(extractions.values())


def as_networks(value: object) -> tuple[str, ...]:
    """Return the networks of the parameter `trusted_proxy`, each in its canonical form."""
    networks = []
    for text in (each for texts in as_texts("trusted_proxy", value) for each in texts.split(",")):
        try:
            networks.append(str(ipaddress.ip_network(text.strip(), strict=False)))
        except ValueError as error:
            raise UsageError(
                f'{param("trusted_proxy")} is "{text}"; give an address or a network, such as '
                "10.0.0.0/8 or 2001:db8::/32"
            ) from error
    return tuple(dict.fromkeys(networks))


def _with_one_group(subject: str, name: str, regex: str) -> str:
    """Return a regular expression whose only group is named and has the value, as Arrow needs.

    The value is the group that has the field's name, or else the first one, or else the match.
    """
    import pyarrow.compute as compute

    groups = [part for part in _REGEX_PARTS.finditer(regex) if part[1]]
    chosen = [part.start() for part in groups if part[1].endswith(f"<{name}>")]
    chosen += [part.start() for part in groups]

    def rewrite(part: re.Match[str]) -> str:
        if not part[1]:
            return part[0]
        return _VALUE_GROUP if part.start() == chosen[0] else "(?:"

    rewritten = _REGEX_PARTS.sub(rewrite, regex) if groups else f"{_VALUE_GROUP}{regex})"
    try:
        compute.match_substring_regex(text_array(["trial"]), regex)
        compute.extract_regex(text_array(["trial"]), rewritten)
    except (pa.ArrowInvalid, UnicodeError) as error:
        raise UsageError(
            f"{subject}, whose expression is invalid: {cause_of(error)}; use RE2's syntax"
        ) from error
    return rewritten
