"""These classes describe an input file that belongs to an archive or to a table."""

from typing import BinaryIO, NamedTuple, Protocol


class Member(Protocol):
    """A Member is a file inside an archive. It has a location, but no file system can open that."""

    @property
    def stream(self) -> str | None:
        """This names the compressed stream that holds the member, if there is one.

        One task should read all the members of a stream, in the order of their `position`.
        """

    @property
    def position(self) -> tuple[int, ...]:
        """These are the member's offsets in the archives around it, from the outermost."""

    @property
    def damage(self) -> Exception | None:
        """This is the error that follows the member's bytes, if they are incomplete."""

    def open(self) -> BinaryIO:
        """Open the member for reading bytes, with support for seeking."""


class TablePart(NamedTuple):
    """A TablePart holds what the log of a Delta table says about one of its data files."""

    table: str
    """This is the location of the table."""
    partition: tuple[tuple[str, str], ...] = ()
    """These are the names and values of the partition columns. An empty value is null."""
    live_rows: bytes | None = None
    """If some rows are deleted, this has a bit for each row, compressed with zlib."""
    is_removed: bool = False
    """This is true if the table no longer includes the file, which the user named anyway."""
    instants: tuple[str, ...] = ()
    """These columns have the type timestamp, so they are in UTC whatever the file says."""
    version: int = 0
    """This is the version of the table that was listed."""
