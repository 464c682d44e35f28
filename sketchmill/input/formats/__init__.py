"""This package holds the text formats.

A vendor's format is a TOML file in `definitions`. Any other is a module with the functions `score`
and `layout`, which is registered in FORMATS.
"""

from typing import Protocol

from sketchmill.input.formats import (
    application,
    catalog,
    combined,
    csv_table,
    json_lines,
    lines,
    logfmt,
    syslog,
    w3c,
)
from sketchmill.input.formats.application import error_log
from sketchmill.input.formats.defined_layout import DefinedFormat
from sketchmill.input.formats.definition import parse_definition
from sketchmill.input.layout import Layout, Sample


class Format(Protocol):
    """A Format recognizes one kind of text file, and builds the Layout that parses it."""

    def score(self, sample: Sample) -> float:
        """Return how well the sample fits, from 0 to 1: usually the fraction of matching lines."""

    def layout(self, sample: Sample) -> Layout:
        """Return the layout of the file from which the sample was taken."""


# Detection takes the first format that fits most lines, so a special case must come before the
# general one.
FORMATS: dict[str, Format] = {
    "combined": combined,
    "json": json_lines,
    "w3c": w3c,
    **{
        name: each
        for folder in catalog.FOLDERS
        for name, each in catalog.formats_in(folder).items()
    },
    "error-log": error_log,
    "syslog": syslog,
    "logfmt": logfmt,
    "csv": csv_table,
    "application": application,
    "lines": lines,
}
ALIASES = {
    "common": "combined", "vhost": "combined", "iis": "w3c", "cloudfront": "w3c",
    "jsonl": "json", "tsv": "csv", "text": "lines",
}  # fmt: skip


def is_definition(value: str | None) -> bool:
    """Return whether the value of the `format` option is the text of a definition, not a name."""
    return value is not None and "\n" in value


def format_for(value: str) -> Format:
    """Return the format that the `format` option names or defines."""
    return DefinedFormat(parse_definition(value)) if is_definition(value) else FORMATS[value]
