"""RecordText holds the text of a block's records, as written and without their envelopes."""

import functools
from dataclasses import dataclass

import numpy as np

from sketches._core.jit.compiled import Integers, frozen
from sketchmill.input.envelopes.copying import Coding, Copier
from sketchmill.input.values.spans import Spans


@dataclass
class RecordText:
    """RecordText has a value for each row of a block, which lasts until the next block is read."""

    rows: Spans
    """These are the rows as they were written."""
    contents: Spans
    """These are the records as the format's parser saw them."""
    owners: Integers | None
    """If this is set, it has for each row the first row of its record, or -1 if it is in none."""

    @functools.cached_property
    def records(self) -> Spans:
        """Return each record as it was written, with all of its lines, in its first row."""
        if self.owners is None:
            return self.rows
        own = np.arange(len(self.owners))
        owners = np.where(self.owners < 0, own, self.owners)
        if (owners == own).all():
            return self.rows
        joined = Copier().copy(self.rows, Coding.LINES, owners)
        return Spans(frozen(joined.data), joined.starts, joined.ends)
