"""What a text file and a table have in common: a schema, and blocks of unconverted records."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import pyarrow as pa

from jobs.inputs.layout import Schema
from jobs.inputs.listing import InputFile
from jobs.inputs.report import Rejection, Report
from jobs.inputs.splits import Split
from jobs.inputs.values.spans import Spans
from sketches.compiled import Bytes

WHOLE_RECORD = ""
"""The source that stands for all of a record."""


class Block(NamedTuple):
    values: dict[str, Spans | pa.Array]
    """By source. Spans are valid only until the next block is read."""
    faults: Bytes
    reasons: Sequence[str]
    rejection: Callable[[int, str], Rejection]
    """The record in a row, with its place in the file, rejected for a reason."""


class OpenFile(Protocol):
    @property
    def file(self) -> InputFile: ...

    @property
    def schema(self) -> Schema: ...

    def blocks(self, split: Split, sources: Sequence[str], report: Report) -> Iterator[Block]:
        """The records of a split. Damage and seams go to the report."""
