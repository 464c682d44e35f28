"""These functions show a value to a person. Text from the input never acts as a control code."""

import math

UNIT_SYMBOLS = {"latency": "s", "bytes": "B"}
"""The units of the fields that have a known one."""

_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")
_LONG_DURATIONS = {"d": 86_400, "h": 3600, "min": 60}
# A percentage has at most this many decimals. Further ones would be the noise of a float.
_MAX_DECIMALS = 10


def printable(text: str) -> str:
    """Return text with escapes in place of control codes and marks that reverse its direction."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def printable_line(text: str) -> str:
    """Return a printable record. Its tabs stay, so that it can still be read as a log."""
    return "\t".join(map(printable, text.split("\t")))


def format_value(value: object) -> str:
    """Return the printable text of any value in a row. A number is rounded, and None is "-"."""
    if isinstance(value, float):
        if 0.9999 < value < 1:  # Perhaps a share or a confidence, which must not become 1.
            return format_number(value, against=1)
        return f"{value:,.1f}" if 1e5 <= abs(value) < 1e18 else f"{value:,.6g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    if isinstance(value, dict):
        return printable(" ".join(f"{name}={part}" for name, part in value.items()))
    if isinstance(value, bytes):
        return f"{len(value):,} bytes"
    return "-" if value is None else printable(str(value))


def format_start(value: object, length: int, ellipsis: str = "...") -> str:
    """Return the printable text of a value, which is cut after `length` characters."""
    # A long string is cut before it is formatted, because escaping takes a step per character.
    text = format_value(value[: length + 1] if isinstance(value, str) else value)
    return text if len(text) <= length else text[:length] + ellipsis


def format_number(value: float, against: float) -> str:
    """Return a number with six digits, or with as many as show on which side of another it lies."""
    texts = (f"{value:.{digits}g}" for digits in range(6, 17))
    side = _side(value, against)
    return next((text for text in texts if _side(float(text), against) == side), str(value))


def format_amount(value: float, field: str | None) -> str:
    """Return a number in the unit of a field, such as "12.5 ms", or as it is if there is none."""
    if field == "latency":
        for symbol, seconds in _LONG_DURATIONS.items():
            if abs(value) >= 2 * seconds:
                return f"{value / seconds:,.2f} {symbol}"
        return f"{value * 1000:.3g} ms" if abs(value) < 0.9995 else f"{value:,.2f} s"
    if field == "bytes":
        power = min((len(f"{abs(value):.0f}") - 1) // 3, len(_BYTE_UNITS) - 1)
        return f"{value / 1000**power:.{1 if power else 0}f} {_BYTE_UNITS[power]}"
    return format_value(value)


def format_share(share: float, against: float | None = None) -> str:
    """Return a share as a percentage with the digits that matter: 42.0%, 0.014% or 99.86%.

    Its distance from 0% or 100% keeps two digits. Objectives are round numbers near those ends,
    such as 99.9% or 1%, so a share is never rounded onto one: 0.99896 is 99.896%, not 99.90%.
    Nor is it rounded onto or past the share `against`.
    """
    if share in (0, 1):
        return f"{share:.0%}"
    percent = round(100 * share, _MAX_DECIMALS)
    if percent in (0, 100) and 0 < share < 1:
        nearest = abs(percent - 10**-_MAX_DECIMALS)
        return f"{'>' if percent else '<'}{nearest:.{_MAX_DECIMALS}f}%"
    decimals = 1
    if 0 < percent < 100:
        decimals = min(max(1, 1 - math.floor(math.log10(_margin(percent)))), _MAX_DECIMALS)
    threshold = None if against is None else round(100 * against, _MAX_DECIMALS)
    while decimals < _MAX_DECIMALS and _misleads(round(percent, decimals), percent, threshold):
        decimals += 1
    text = f"{percent:,.{decimals}f}"
    return f"{text[: max(len(text.rstrip('0')), text.find('.') + 3)]}%"


def format_margin(share: float) -> str:
    """Return a relative error as a percentage. It is rounded up, so that it stays a bound."""
    return f"{math.ceil(round(1000 * share, 6)) / 10 or 0.1:,.12g}%"


def _margin(percent: float) -> float:
    """Return the distance of a percentage from 0 or from 100, whichever is nearer."""
    return round(min(percent, 100 - percent), _MAX_DECIMALS)


def _misleads(shown: float, percent: float, threshold: float | None) -> bool:
    if threshold is not None and _side(shown, threshold) != _side(percent, threshold):
        return True
    margin = _margin(shown)
    return shown != percent and 0 <= margin <= 10 and margin == float(f"{margin:.1g}")


def _side(value: float, other: float) -> int:
    return int(value > other) - int(value < other)
