"""An Envelope locates the content of each line, and the values of its own fields."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple

from sketches._core.jit.compiled import Bytes, Integers
from sketchmill.classes import dataclass
from sketchmill.input.envelopes.copying import Coding
from sketchmill.input.files.chunks import Chunk, Framer
from sketchmill.input.layout import Field, ParsedChunk


class Contents(NamedTuple):
    """Contents say where in a chunk's buffer the content of each of its lines is."""

    starts: Integers
    ends: Integers
    own: ParsedChunk
    """This has the envelope's own values, and an error code for each line that lacks it."""
    tags: Bytes | None = None
    """If a content may continue on a later line, each line has its STDERR and PARTIAL bits here."""


@dataclass(kw_only=True)
class Envelope(ABC):
    """An Envelope is one layer around the lines of a file, such as the prefix that CRI adds."""

    name: str
    fields: dict[str, Field] = field(default_factory=dict)
    coding: Coding | None = None
    """If this is set, the content has to be copied, and decoded in this way."""
    content_name: str | None = None
    """This raw name selects the content itself, joined and decoded."""
    is_certain: bool = False
    """If this is true, the envelope is unmistakable even around lines of no known format."""
    is_format: bool = False
    """If this is true, the envelope can be read as a format, so its fields keep their names."""
    has_partial_lines: bool = False
    writer_name: str | None = None
    """This raw name selects the program or container that wrote a line."""
    writers: frozenset[bytes] | None = None
    """If this is set, a line that cannot be parsed is ignored unless one of these wrote it."""

    @abstractmethod
    def open(self, chunk: Chunk, raw_names: Sequence[str]) -> Contents:
        """Find the content of each of the chunk's lines, and the values of these raw names."""

    def framer(self) -> Framer | None:
        """Return the function that finds the envelope's records, or None if they are lines."""
        return None

    def undeclared_field(self, name: str) -> Field | None:
        """Return a field that the envelope may have although the first lines lack it, or None."""
        return None
