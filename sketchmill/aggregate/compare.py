"""A GroupComparison aligns two sets of groups: those of two ranges, two filters or two stores."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.writers.document import Row


@dataclass(frozen=True)
class GroupComparison:
    """A GroupComparison has two sets of groups with the same measures and keys, in order."""

    before: Groups
    after: Groups

    @classmethod
    def of(cls, before: Groups, after: Groups) -> "GroupComparison":
        """Give each side an empty group for each key that only the other has."""
        keys = KeyColumns.concat([before.keys, after.keys])
        keys = keys.at(keys.grouping().first_rows)

        def completed(side: Groups) -> Groups:
            lacking = keys.at(np.flatnonzero(KeyIndex(side.keys).find(keys) < 0))
            blank = Groups.blank(lacking, [column.prototype for column in side.sketches])
            return Groups.concat([side, blank]).in_order()

        return cls(completed(before), completed(after))

    def pairs(self, index: int, group_by: GroupBy) -> Iterator[tuple[Row, Any, Any]]:
        """Yield the `window` and `group` of each key, and one measure's sketches before and after.

        A key is left out if the measure covers none of the records that one side has for it.
        """
        is_measured = ~(self.before.lacks(index) | self.after.lacks(index))
        old, new = (side.only([index]).where(is_measured) for side in (self.before, self.after))
        windows, groups = group_by.describe(old.keys).to_lists()
        for window, group, before, after in zip(
            windows, groups, old.sketches[0], new.sketches[0], strict=True
        ):
            yield {"window": window, "group": group}, before, after
