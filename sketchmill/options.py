"""This module defines the keywords that several jobs share, and the checks of keywords.

It imports nothing heavy, because the command line loads it to print its help.
"""

import datetime
import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypedDict, TypeVar, cast

from sketchmill.errors import UsageError, param, suggestion

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

DEFAULT_SEED = 9001
DEFAULT_K = 10
DEFAULT_QUANTILES = (0.5, 0.9, 0.95, 0.99)
DEFAULT_MAX_GROUPS = 500_000
DEFAULT_MAX_REJECTED = 0.1
MAX_SEED = 2**32 - 1
MAX_K = 10**7


class ArrowTable(Protocol):
    """An ArrowTable is any table that exports Arrow data, as pandas, Polars and PyArrow do."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Path: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = Path | Iterable[Path]
Source: TypeAlias = "Paths | DataFrame | ArrowTable | None"
"""A Source is files, folders, globs and URIs, or a table. It is None only beside `table`."""
Names: TypeAlias = str | Sequence[str]
Time: TypeAlias = str | datetime.date

_Options = TypeVar("_Options", bound=Mapping[str, Any])


class FormatOptions(TypedDict, total=False):
    """FormatOptions say how the input is written. What is left out is found from the content.

    exclude: One glob or several, such as "error.log*", for the files and folders to leave out.
    format: The name of a format, such as "combined", "json" or "csv", or a TOML file that defines
        one. `formats()` lists the names.
    log_format: An nginx log_format or an Apache LogFormat.
    pattern: A regular expression whose named groups are the fields.
    encoding: The text encoding, where it is not UTF-8, UTF-16 or Windows-1252.
    separator: The character between the cells of CSV.
    header_line: The line number of a CSV header, or 0 if there is none.
    decimal: The decimal mark, "." or ",".
    timezone: The zone of times that have no offset, and of windows. The default is UTC.
    time_field: The field that holds a record's time.
    time_format: The format of that field, as for strptime.
    year: The year of times that have none, as in syslog.
    route: One template or several, such as "/users/{name}", for the derived field `route`.
    derive: One field of your own or several, each as "NAME=FIELD~REGEX".
    geoip: A MaxMind DB file, from which the derived field `country` then comes.
    trusted_proxy: One network of proxies or several, such as "10.0.0.0/8". For their requests,
        `client` comes from the forwarded list.
    """

    exclude: Names | None
    format: Path | None
    log_format: str | None
    pattern: str | None
    encoding: str | None
    separator: str | None
    header_line: int | None
    decimal: str | None
    timezone: str
    time_field: str | None
    time_format: str | None
    year: int | None
    route: Names | None
    derive: Names | None
    geoip: Path | None
    trusted_proxy: Names | None


class EngineOptions(TypedDict, total=False):
    """EngineOptions say where a job runs. They never change its results.

    spark: A SparkSession to run on.
    engine: "inline", "spark", or "auto" (the default), which takes the faster one.
    master: The master of a Spark that is started for this job, and stopped after it.
    conf: The properties of that Spark.
    verbose: Whether that Spark writes its own log to standard error.
    """

    spark: "SparkSession | None"
    engine: str
    master: str | None
    conf: Mapping[str, object] | None
    verbose: bool


class ScanOptions(FormatOptions, EngineOptions, total=False):
    """ScanOptions are the keywords of every job that reads records.

    They are the FormatOptions, the EngineOptions, and these:

    where: One test or several, which must all hold, such as "status>=500".
    from_: The first time to include, such as "2026-03-01", "now" or "now-2h".
    to: The first time to leave out, which is given likewise.
    table: A table of Spark's catalog, to read instead of files.
    reader: "native" (the default), or "spark" for files that only Hadoop can open.
    max_rejected: The share of rejected records above which a result is not `complete`.
    rejects: A file for the rejected records, with their reasons if it is named *.jsonl.
    split_size: The input of one task, in bytes or as text such as "128M".
    """

    where: Names | None
    from_: Time | None
    to: Time | None
    table: str | None
    reader: str
    max_rejected: float
    rejects: Path | None
    split_size: int | str | None


class SketchOptions(ScanOptions, total=False):
    """SketchOptions are the keywords of every job that keeps sketches for groups.

    They are the ScanOptions, and these:

    error: The error that the sketches are sized for, unless a measure has its own.
    seed: The seed for hashing and sampling, unless a measure has its own. The default is 9001.
    max_groups: The number of groups above which the job fails. The default is 500,000.
    """

    error: float | None
    seed: int | None
    max_groups: int | None


class SummarizeOptions(SketchOptions, total=False):
    """SummarizeOptions are the keywords of `summarize` and `Store.ingest`.

    They are the SketchOptions, and these defaults for the measures that have none of their own:

    method: One sketch or several, each for the measures that it fits, such as "theta" or "kll".
    k: The number of values that `Top` lists.
    min_share: The share above which `Top` lists every value.
    weight: The field that weights `Top` and `Sample`.
    quantiles: The quantiles that `Percentiles` gives.
    """

    method: Names | None
    k: int | None
    min_share: float | None
    weight: str | None
    quantiles: Sequence[float] | None


class OneMeasureOptions(SketchOptions, total=False):
    """OneMeasureOptions are the SketchOptions, and the other parameters of `summarize`."""

    by: Names | None
    window: str | None
    order_by: str | None
    limit: int | None
    exact: bool
    output: Path | None


def given_options(options: _Options, accepted: type) -> _Options:
    """Return the keywords whose value is not None, and refuse any that the TypedDict lacks."""
    for name in options:
        if name not in accepted.__annotations__:
            hint = suggestion(name, accepted.__annotations__)
            raise UsageError(f"there is no parameter {param(name)}; {hint}")
    return cast(_Options, {name: value for name, value in options.items() if value is not None})


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return a parameter's value if it is one of the choices."""
    known = list(choices)
    if value not in known:
        raise UsageError(f'{param(name)} is "{value}"; {suggestion(str(value), known)}')
    return str(value)


def check_integer(name: str, value: object, minimum: int, maximum: int | None = None) -> int:
    """Return a parameter's value if it is a whole number in the range, both ends included."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    number = cast(int, value)
    if is_whole and minimum <= number and (maximum is None or number <= maximum):
        return int(number)
    wanted = f"of at least {minimum:,}" if maximum is None else f"from {minimum:,} to {maximum:,}"
    raise UsageError(f"{param(name)} is {value!r}; give a whole number {wanted}")


def check_number(name: str, value: object) -> float:
    """Return a parameter's value as a float. The caller checks its range."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise UsageError(f"{param(name)} is {value!r}; give a number")
    return float(value)


def check_share(name: str, value: object) -> float:
    """Return a parameter's value if it lies strictly between 0 and 1."""
    if not 0 < (share := check_number(name, value)) < 1:
        raise UsageError(f"{param(name)} is {share:g}; give a share such as 0.01 for 1%")
    return share


def check_flag(name: str, value: object) -> bool:
    """Return a parameter's value if it is True or False. The text "false" would count as true."""
    if value not in (True, False):
        raise UsageError(f"{param(name)} is {value!r}; give True or False")
    return bool(value)


def check_text(name: str, value: object) -> str:
    """Return a parameter's value if it is a string."""
    if not isinstance(value, str):
        raise UsageError(f"{param(name)} is {value!r}; give a string")
    return value


def check_field(name: str, value: object) -> str:
    """Return a parameter's value if it can name a field."""
    if not check_text(name, value):
        raise UsageError(f"{param(name)} is empty; name a field")
    return str(value)


def as_texts(name: str, value: object) -> tuple[str, ...]:
    """Return the distinct strings of a parameter that takes None, one string or several."""
    if value is None:
        return ()
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(dict.fromkeys(check_text(name, each) for each in values))


def as_fields(name: str, value: object) -> tuple[str, ...]:
    """Return the distinct field names of a parameter that takes None, one name or several."""
    return tuple(check_field(name, each) for each in as_texts(name, value))


def as_path(name: str, value: object) -> str:
    """Return a path or URI as a string."""
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{param(name)} is {value!r}; give a path or a URI")
    return os.fsdecode(value)


def as_time_text(value: Time | None) -> str | None:
    """Return a date or a datetime in ISO 8601, which is how a user would type it."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return None if value is None else str(value)


def as_quantiles(value: str | float | Iterable[float]) -> tuple[float, ...]:
    """Return the distinct quantiles of a number, a list of numbers, or text such as "0.5,0.99"."""
    listed: Iterable[Any] = value.split(",") if isinstance(value, str) else value  # type: ignore[assignment]
    try:
        quantiles = [float(each) for each in (listed if isinstance(listed, Iterable) else [listed])]
    except (TypeError, ValueError):
        quantiles = []
    if not quantiles or not all(0 <= quantile <= 1 for quantile in quantiles):
        raise UsageError(
            f'{param("quantiles")} is "{value}"; give numbers from 0 to 1, such as 0.5,0.99'
        )
    return tuple(dict.fromkeys(quantiles))


def as_size(name: str, value: int | str) -> int:
    """Return the bytes of a size that is a number, or text such as "100M"."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(?:i?b)?", str(value).strip().lower())
    size = found and int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " "))
    if not size:
        raise UsageError(f'{param(name)} is "{value}"; write a size such as 100M or 2G')
    return size
