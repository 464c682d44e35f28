"""This module converts an item that is looked up to the type of a sketch's keys."""

from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from sketches._core.columns.items import ItemType, encode
from sketches._core.keys.key_table import KeyTable

_TEXTUAL = (ItemType.TEXT, ItemType.BYTES)


def as_key(item: Any, table: KeyTable) -> Any:
    """Return the value of the table's key type that equals `item`, or raise TypeError.

    Equal values of different types have different bytes, so an unconverted item would be reported
    as certainly absent.
    """
    item_type = encode(item)[1]
    if ItemType.UNKNOWN in (item_type, table.type):
        return item
    if isinstance(item, Decimal) and table.type is ItemType.TEXT:
        return _equal_decimal(item, table)
    if item_type is table.type or (item_type in _TEXTUAL and table.type in _TEXTUAL):
        return item
    number: Any = item.item() if isinstance(item, np.generic) else item
    if isinstance(number, int | float | Decimal):
        if table.type is ItemType.FLOAT:
            # A decimal such as 0.1 means the nearest float, but an integer must be exact.
            if isinstance(number, Decimal) or float(number) == number:
                return float(number)
        elif (
            table.type is ItemType.INTEGER and -(2**63) <= number < 2**63 and int(number) == number
        ):
            return int(number)
    kind = table.type.name.lower()
    raise TypeError(
        f"the sketch has {kind} keys, and none can equal {item!r}; convert the item to that type"
    )


def _equal_decimal(item: Decimal, table: KeyTable) -> Any:
    """Return the key that equals a decimal, whose text may have more or fewer trailing zeros."""
    equal = []
    for key in table.keys_at(np.arange(table.size)):
        try:
            if Decimal(str(key)) == item:
                equal.append(key)
        except InvalidOperation:
            continue
    if len(equal) > 1:
        raise ValueError(
            f"the keys {sorted(map(str, equal))} all equal {item!r}; look each up as text"
        )
    return equal[0] if equal else item
