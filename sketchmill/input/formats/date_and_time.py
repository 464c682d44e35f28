"""Some records keep the date and the time of day in two fields, which must be read together."""

import re
from collections.abc import Mapping

from sketchmill.input.layout import Field, find_name

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:[\d.,]+)? ?([AaPp][Mm]|Z)?")


def joined_time(record: Mapping[str, object]) -> dict[str, Field]:
    """Return a "time" field that includes the date, if the record's own is only a time of day.

    The result maps the field's name to its Field. It is empty if there is nothing to join.
    """
    date, clock = find_name("date", record), find_name("time", record)
    if date and clock and _TIME_OF_DAY.fullmatch(str(record[clock])):
        return {clock: Field((date, clock))}
    return {}
