"""An Entry is what the index or a header of an archive says about one regular file."""

from typing import NamedTuple

from sketchmill.input.files.damage import DamageError
from sketchmill.input.files.members import Range


class Entry(NamedTuple):
    """An Entry describes one regular file of an archive."""

    name: str
    modified: float
    offset: int
    """This orders the entries as they are stored."""
    content: Range | DamageError
    """This holds the file's bytes, or says why they cannot be read."""
