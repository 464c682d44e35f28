"""This module finds the built-in definitions, and reads each only when it is first needed.

A definition's folder says when detection tries it: `combined` for a combined log with more values,
`json` for JSON Lines, and `text` for a file that is neither.
"""

import functools
from importlib.resources import files
from importlib.resources.abc import Traversable

from sketchmill.classes import dataclass
from sketchmill.input.formats.defined_layout import DefinedFormat
from sketchmill.input.formats.definition import FormatDefinition, parse_definition
from sketchmill.input.layout import Layout, TextSample

COMBINED, JSON, TEXT = FOLDERS = ("combined", "json", "text")


@dataclass(frozen=True)
class BuiltInFormat:
    """A BuiltInFormat is the Format of one of the package's definitions."""

    folder: str
    name: str

    @functools.cached_property
    def definition(self) -> FormatDefinition:
        """Return the definition, which is read on first use."""
        text = _folder(self.folder).joinpath(f"{self.name}.toml").read_text("utf-8")
        return parse_definition(text, self.name)

    def score(self, sample: TextSample) -> float:
        """Return the fraction of recognized lines, or 0 if `combined` or `json` recognizes them."""
        return self.definition.share(sample) if self.folder == TEXT else 0.0

    def layout(self, sample: TextSample) -> Layout:
        """Return the layout of the form that fits the sample best."""
        layout = DefinedFormat(self.definition).layout(sample)
        layout.format = JSON if self.folder == JSON else layout.format
        return layout


def _folder(name: str) -> Traversable:
    return files("sketchmill.input") / "formats" / "definitions" / name


@functools.cache
def formats_in(folder: str) -> dict[str, BuiltInFormat]:
    """Return the formats of a folder by name, without reading their files."""
    paths = sorted(entry.name for entry in _folder(folder).iterdir())
    names = [path.removesuffix(".toml") for path in paths if path.endswith(".toml")]
    return {name: BuiltInFormat(folder, name) for name in names}


@functools.cache
def definitions(folder: str) -> list[FormatDefinition]:
    """Return the definitions of a folder, those of the highest priority first."""
    found = [each.definition for each in formats_in(folder).values()]
    return sorted(found, key=lambda each: -each.forms[0].priority)
