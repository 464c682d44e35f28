"""A file is owed while a store has seen it but could not count all of it."""

import json
from typing import NamedTuple

from sketchmill.store.delta import StoreTable

LEDGER_KIND = "ledger"
"""This partition of a store holds the ledger."""
OWED_PREFIX = "owed/"
"""The ledger's keys for owed files begin with this. An empty entry means that nothing is owed."""


class OwedFile(NamedTuple):
    """An OwedFile is a file that each run tries again, with the reason why the last one failed."""

    name: str
    location: str
    source_name: str | None
    kind: str
    """This is "damaged", "unreadable", "rejected", "rewritten", "skipped" or "cut short"."""
    reason: str
    """This is a clause that says what is wrong, such as "its gzip data ends early"."""
    attempt: str = ""
    """This is a digest of the file's state, the options and the day of the failed attempt.

    For a rewritten file, which every run tries, it is the digest of the first lines instead.
    """

    @property
    def is_failure(self) -> bool:
        """Whether the file makes a run incomplete. A file of another kind of log does not."""
        return self.kind not in ("skipped", "cut short")

    def to_bytes(self) -> bytes:
        """Return the ledger's entry, a JSON list whose order is part of the store's format."""
        return json.dumps(list(self)).encode()

    @classmethod
    def from_bytes(cls, entry: bytes) -> "OwedFile":
        """Read an entry of the ledger."""
        return cls(*json.loads(entry))


def owed_files(table: StoreTable) -> list[OwedFile]:
    """Return the files that a store owes, of all sources, ordered by location."""
    entries = table.read_entries(LEDGER_KIND).items()
    owed = [
        OwedFile.from_bytes(each) for key, each in entries if each and key.startswith(OWED_PREFIX)
    ]
    return sorted(owed, key=lambda each: (each.location, each.source_name or ""))
