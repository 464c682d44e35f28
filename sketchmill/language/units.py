"""This module reads numbers with units, such as 300ms, 1.5 MB or 0.1%, without rounding them."""

import enum
import re
from decimal import Decimal
from fractions import Fraction


class Unit(enum.StrEnum):
    """A Unit is what a number counts after conversion. Its value is the symbol."""

    SECONDS = "s"
    BYTES = "B"
    SHARE = "%"
    """The number is a share, so 1% has the value 0.01."""


FIELD_UNITS = {"latency": Unit.SECONDS, "bytes": Unit.BYTES}
"""The units of the fields that have a known one."""
MAX_DIGITS = 1000
"""A number has at most this many digits, and an exponent of at most this size."""
NUMBER = re.compile(
    r"(?P<digits>[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE](?P<exponent>[-+]?[0-9]++))?"
    r"(?: ?(?!(?i:and|or|asc|desc)\b)(?P<symbol>%|[^\W\d]++))?"
)
"""This matches a number without a sign, and any word after it that could be its unit."""
UNIT_EXAMPLES = "ns, us, ms, s, min, h, d, B, kB, MB, GB, TB, PB, KiB, MiB, GiB, TiB, PiB or %"

_SECONDS: dict[str, Fraction | int] = {
    "ns": Fraction(1, 10**9),
    **dict.fromkeys(["us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"], Fraction(1, 10**6)),
    "ms": Fraction(1, 1000),
    "s": 1,
    "sec": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
    "d": 86400,
}
_BYTES = {
    **{f"{prefix}B": 1000**power for power, prefix in enumerate("kMGTP", 1)},
    **{f"{prefix}iB": 1024**power for power, prefix in enumerate("KMGTP", 1)},
}
_SYMBOLS: dict[str | None, tuple[Fraction | int, Unit | None]] = {
    None: (1, None),
    "%": (Fraction(1, 100), Unit.SHARE),
    "B": (1, Unit.BYTES),
    **{symbol: (factor, Unit.SECONDS) for symbol, factor in _SECONDS.items()},
    # "Mb" is left out, because it means megabits.
    **{
        spelling: (factor, Unit.BYTES)
        for symbol, factor in _BYTES.items()
        for spelling in (symbol, symbol.lower(), symbol.upper())
    },
}


def quantity_of(found: re.Match[str]) -> tuple[Fraction, Unit | None]:
    """Return the value and the unit of a match of NUMBER.

    A ValueError says what was expected instead.
    """
    digits, exponent = found["digits"], found["exponent"] or "0"
    if max(len(digits), len(exponent)) > MAX_DIGITS or abs(int(exponent)) > MAX_DIGITS:
        raise ValueError(f"a number of at most {MAX_DIGITS:,} digits")
    if found["symbol"] not in _SYMBOLS:
        raise ValueError(f"a number with one of the units {UNIT_EXAMPLES}")
    factor, unit = _SYMBOLS[found["symbol"]]
    return Fraction(Decimal(f"{digits}e{exponent}")) * factor, unit


def format_quantity(value: Fraction, unit: Unit | None) -> str:
    """Return the exact text of a number that has finitely many decimals, with its unit."""
    scaled = value * 100 if unit is Unit.SHARE else value
    places = scaled.denominator.bit_length()
    whole, decimals = divmod(abs(scaled.numerator) * 10**places // scaled.denominator, 10**places)
    digits = f"{whole}.{decimals:0{places}}".rstrip("0").rstrip(".")
    return f"{'-' * (value < 0)}{digits}{unit or ''}"
