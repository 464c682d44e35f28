"""Each task saves its rejected records to a part file, and the driver joins the parts in order."""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from typing import BinaryIO

from sketchmill.input.scan_stats import Rejection
from sketchmill.input.values.text import decode
from sketchmill.storage.staged_output import StagedOutput


class RejectsWriter:
    """A RejectsWriter writes one task's rejected records.

    The part file appears only when `finish` is called, and only if a record was rejected.
    """

    def __init__(self, output: StagedOutput, task_number: int) -> None:
        self._output, self._task_number = output, task_number
        self._open = ExitStack()
        self._file: BinaryIO | None = None

    def write(self, rejections: Iterable[Rejection]) -> None:
        """Append records: as JSON with their reasons to a .jsonl or .ndjson file, else as text."""
        if self._file is None:
            self._file = self._open.enter_context(self._output.open_part(self._task_number))
        self._file.write(b"".join(self._line(rejection) + b"\n" for rejection in rejections))

    def finish(self) -> None:
        """Close the part file and give it its final name."""
        self._open.close()

    def _line(self, rejection: Rejection) -> bytes:
        if not self._output.target.endswith((".jsonl", ".ndjson")):
            return rejection.text
        return json.dumps(rejection._asdict() | {"text": decode(rejection.text)}).encode()
