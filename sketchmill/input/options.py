"""ReadOptions hold what the user has specified about how to read the input."""

from typing import TYPE_CHECKING, NamedTuple

from sketchmill.classes import dataclass

if TYPE_CHECKING:
    from sketchmill.input.derived.geoip import GeoDatabase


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
    """ReadOptions are the checked `FormatOptions` that control how files are parsed.

    An option that is None is detected from the file.
    """

    format: str | None = None
    """The name of a built-in format, or the text of a definition."""
    log_format: str | None = None
    pattern: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header_line: int | None = None
    decimal: str | None = None
    timezone: str = "UTC"
    is_timezone_given: bool = False
    """False if `timezone` is only the default, of which a format may then warn."""
    time_field: str | None = None
    time_format: str | None = None
    year: int | None = None
    derived: DerivedOptions = DerivedOptions()
    anonymize: bool = False
    """True if the reader masks the personal data in all text that it gives."""
    infer_types: bool = False
    """True if a column that would be text takes the type that its first values have."""

    @property
    def describes_format(self) -> bool:
        """Return whether the user gave the format, so that it is not detected."""
        return any(given is not None for given in (self.format, self.log_format, self.pattern))
