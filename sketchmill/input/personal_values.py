"""This module masks the personal data in the values of a field, and in messages.

A field's name decides whether all of a value is personal, and the kernels of `masking` search the
other values.
"""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans
from sketchmill.errors import UsageError, param
from sketchmill.input.derived.evaluation import joined_buffers, labels
from sketchmill.input.detect.vocabulary import CLIENT_FIELDS, USER_ENDINGS, USER_FIELDS
from sketchmill.input.values.addresses import networks_of
from sketchmill.input.values.masking import USER, masked
from sketchmill.input.values.text import as_text


def is_user_field(name: str) -> bool:
    """Return whether a field's name shows that it identifies a person, as "query.user_id" does."""
    parts = re.sub(r"[^\w.]|_", "", name.casefold()).split(".")
    endings = ("".join(parts[first:]) for first in range(len(parts)))
    is_within_user = "user" in parts[:-1] and parts[-1] != "agent"
    return is_within_user or any(
        each in USER_FIELDS or each.endswith(USER_ENDINGS) for each in endings
    )


def is_personal(name: str) -> bool:
    """Return whether masking a field makes many of its values alike, as a rule."""
    return is_user_field(name) or name.casefold() in CLIENT_FIELDS


def masked_text(text: str, field: str = "") -> str:
    """Return a message, or one value of a field, without its personal data."""
    return masked_values(Spans.of_text(text), field).bytes_at(0).decode(errors="surrogateescape")


def masked_array(texts: pa.Array) -> pa.Array:
    """Return an array of large strings without their personal data."""
    return as_text(masked(Spans.of_array(texts)))[0]


def mask_error(error: Exception) -> None:
    """Mask the message of an error, which may quote the input."""
    error.args = tuple(masked_text(each) if isinstance(each, str) else each for each in error.args)


def check_items(field: str, items: Iterable[object]) -> None:
    """Raise a UsageError if a value is looked for among masked ones, where it cannot occur."""
    for item in map(str, items):
        if (shown := masked_text(item, field)) != item:
            raise UsageError(
                f'with {param("anonymize", True)}, a value of "{field}" that is asked for is kept '
                f'only as "{shown}", together with others; ask for that instead'
            )


def masked_values(values: Spans, name: str) -> Spans:
    """Return the values of the field of this name without their personal data."""
    if is_user_field(name):
        return labels([None, USER], values.present.astype(np.int64))
    if name.casefold() not in CLIENT_FIELDS:
        return masked(values)
    networks = networks_of(values)
    if not (is_other := values.present & ~networks.present).any():
        return networks
    others = values.only(is_other)
    return first_present(networks, masked(others, hosts=[others]))


def first_present(*columns: Spans) -> Spans:
    """Return, for each row, the value of the first column that has one."""
    count = len(columns[0].starts)
    choices = np.argmax([column.present for column in columns], axis=0)
    return joined_buffers(*columns).take(np.arange(count) + count * choices)
