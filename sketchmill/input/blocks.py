"""Text files and tables share one interface: a schema, and blocks of unconverted records."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import pyarrow as pa

from sketches._core.jit.compiled import Bytes
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import Schema
from sketchmill.input.scan_stats import Rejection, ScanStats
from sketchmill.input.values.spans import Spans
from sketchmill.storage.listing import InputFile

if TYPE_CHECKING:  # That module imports the formats, which import this one.
    from sketchmill.input.record_text import RecordText

WHOLE_RECORD = ""
"""This raw name selects the whole record instead of one of its fields."""


class Block(NamedTuple):
    """A Block holds the unconverted values of consecutive records, including malformed ones."""

    values: dict[str, Spans | pa.Array]
    """The values are keyed by raw name. Spans are valid only until the next block is read."""
    error_codes: Bytes
    """A row's code is 0 if valid, NOT_A_RECORD, IGNORED, or 1 plus an index into `reasons`."""
    reasons: Sequence[str]
    rejection: Callable[[int, str], Rejection]
    """This function takes a row and a reason, and returns the Rejection of that row's record."""
    text: "RecordText | None" = None
    """This is set for the records of a text file, unless they are too long or cut off."""


class OpenFile(Protocol):
    """An OpenFile is an input file whose format is known, so that its records can be read."""

    @property
    def file(self) -> InputFile:
        """Return the file as it was listed."""

    @property
    def schema(self) -> Schema:
        """Return the file's format and fields."""

    def blocks(self, split: Split, raw_names: Sequence[str], stats: ScanStats) -> Iterator[Block]:
        """Yield the records of a split, with the values of the given raw names.

        Damage to the file and the state at the split's boundaries are recorded in `stats`.
        """
