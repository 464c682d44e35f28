"""These functions write estimates for people, in the unit of their field."""

from sketchmill.writers.document import Row
from sketchmill.writers.sections import Section
from sketchmill.writers.text import format_value

_BYTE_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")


def item_label(section: Section, item: str | None) -> str | None:
    """Return an item as people see it, which for the quantile 0.99 is p99."""
    if item is not None and section.presentation.items_are_quantiles:
        return f"p{100 * float(item):g}"
    return item


def unit_field(section: Section, item: str | None) -> str | None:
    """Return the field whose unit the estimate of an item has, or None for a plain count."""
    if not section.presentation.has_unit:
        return None
    if section.presentation.is_count:
        return section.weight
    return None if item in section.presentation.count_items else section.field


def format_estimate(section: Section, row: Row) -> str:
    """Return the estimate of a row in a suitable unit, such as "12.5 ms" or "3.1 MB"."""
    value, field = row["estimate"], unit_field(section, row["item"])
    if section.presentation.is_share:
        return format_share(value)
    return format_amount(value, field)


def format_amount(value: float, field: str | None) -> str:
    """Return a number in the unit of a field, or as it is if the field has none."""
    if field == "latency":
        return f"{value * 1000:.3g} ms" if abs(value) < 0.9995 else f"{value:,.2f} s"
    if field == "bytes":
        power = min((len(f"{abs(value):.0f}") - 1) // 3, len(_BYTE_UNITS) - 1)
        return f"{value / 1000**power:.{1 if power else 0}f} {_BYTE_UNITS[power]}"
    return format_value(value)


def format_share(share: float) -> str:
    """Return a share as a percentage, which is 0% or 100% only if the share is exactly that."""
    if share in (0, 1):
        return f"{share:.0%}"
    if 0 < share < 0.0001 or 0.999 < share < 1:
        return "<0.01%" if share < 0.5 else ">99.9%"
    return f"{share:.2%}" if abs(share) < 0.01 else f"{share:.1%}"
