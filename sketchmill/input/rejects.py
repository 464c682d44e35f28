"""Each task saves its rejected records to a part file, and the driver joins the parts in order."""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from typing import BinaryIO, NamedTuple

from sketchmill.input.scan_stats import Rejection
from sketchmill.input.values.text import decode
from sketchmill.storage.filesystems import absolute
from sketchmill.storage.parts import PartFolder, atomic_write, copy_all


class RejectsTarget(NamedTuple):
    """A RejectsTarget names the file for rejected records and the folder for its parts."""

    location: str
    parts: PartFolder

    @classmethod
    def create(cls, given: str, cleanup: ExitStack) -> "RejectsTarget":
        """Create a temporary folder for the parts beside the given file. `cleanup` removes it."""
        return cls(absolute(given), PartFolder.beside(given, cleanup).folder("rejects"))

    def join_parts(self) -> None:
        """Concatenate the parts in task order, and replace the target file with the result."""
        with atomic_write(self.location) as file:
            copy_all(self.parts.streams(), file)

    def clear(self) -> None:
        """Delete the parts that have been written so far."""
        self.parts.remove()


class RejectsWriter:
    """A RejectsWriter writes one task's rejected records.

    The part file appears only when `finish` is called, and only if a record was rejected.
    """

    def __init__(self, target: RejectsTarget, task_number: int) -> None:
        self._target, self._task_number = target, task_number
        self._open = ExitStack()
        self._file: BinaryIO | None = None

    def write(self, rejections: Iterable[Rejection]) -> None:
        """Append records: as JSON with their reasons to a .jsonl or .ndjson file, else as text."""
        if self._file is None:
            self._file = self._open.enter_context(self._target.parts.open_part(self._task_number))
        self._file.write(b"".join(self._line(rejection) + b"\n" for rejection in rejections))

    def finish(self) -> None:
        """Close the part file and give it its final name."""
        self._open.close()

    def _line(self, rejection: Rejection) -> bytes:
        if not self._target.location.endswith((".jsonl", ".ndjson")):
            return rejection.text
        return json.dumps(rejection._asdict() | {"text": decode(rejection.text)}).encode()
