"""ReadOptions hold what the user has specified about how to read the input."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from sketchmill.input.derived.geoip import GeoDatabase

DERIVED_PARAMETERS = ("route", "derive", "geoip", "trusted_proxy")
"""These keywords become the DerivedOptions."""


class Extraction(NamedTuple):
    """An Extraction is a field that the user derives with a regular expression."""

    name: str
    source: str
    regex: str
    """This has exactly one group, which holds the value."""


@dataclass(frozen=True)
class DerivedOptions:
    """DerivedOptions control how fields are derived from other fields."""

    route: tuple[str, ...] = ()
    """These templates are tried on a path in turn, before its ids are replaced."""
    extractions: tuple[Extraction, ...] = ()
    geoip: "GeoDatabase | None" = None
    trusted_proxy: tuple[str, ...] = ()
    own_names: frozenset[str] | None = None
    """The input has fields of these names, so no file derives them. None means not yet known."""


@dataclass(frozen=True)
class ReadOptions:
    """ReadOptions control how files are parsed.

    An option that is None is detected from the file.
    """

    format: str | None = None
    """This is the name of a built-in format, such as "combined" or "csv"."""
    log_format: str | None = None
    """This is an nginx `log_format` or an Apache `LogFormat` that describes the lines."""
    pattern: str | None = None
    """This is a regular expression with a named group for each field."""
    encoding: str | None = None
    separator: str | None = None
    header_line: int | None = None
    """This is the line number of a CSV file's header, counted from 1, or 0 if it has none."""
    decimal: str | None = None
    """This is the decimal mark, which is a point or a comma."""
    timezone: str = "UTC"
    """Times without an offset are read in this zone."""
    is_timezone_given: bool = False
    """This is false if `timezone` is only the default, of which a format may then warn."""
    time_field: str | None = None
    time_format: str | None = None
    """This is the format of times, written with the directives of strptime."""
    year: int | None = None
    """Times without a year are read as being in this year."""
    derived: DerivedOptions = DerivedOptions()

    @property
    def describes_format(self) -> bool:
        """Return whether the user gave the format, so that it is not detected."""
        return any(given is not None for given in (self.format, self.log_format, self.pattern))
