"""--rejects: each task saves its rejected records, and the driver joins the parts in order."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple

from jobs.inputs.filesystems import local_path, resolve
from jobs.inputs.report import Rejection
from jobs.inputs.values.text import decode


class RejectsTarget(NamedTuple):
    location: str
    parts: str
    """A hidden folder beside it, which listing passes over."""

    @classmethod
    def create(cls, given: str, cleanup: ExitStack) -> "RejectsTarget":
        path = local_path(given)
        location = given if path is None else os.path.abspath(path)
        folder, name = location.rsplit("/", 1)
        target = cls(location, f"{folder}/.{name}.{uuid.uuid4().hex}")
        filesystem, parts = resolve(target.parts)
        filesystem.create_dir(parts)
        cleanup.callback(filesystem.delete_dir, parts)
        return target

    def join_parts(self) -> None:
        from pyarrow.fs import FileSelector

        filesystem, parts = resolve(self.parts)
        paths = sorted(info.path for info in filesystem.get_file_info(FileSelector(parts)))
        with filesystem.open_output_stream(f"{parts}/all", compression=None) as whole:
            for path in paths:
                if path.endswith(".part"):
                    with filesystem.open_input_stream(path) as part:
                        shutil.copyfileobj(part, whole)
        filesystem.move(f"{parts}/all", resolve(self.location)[1])

    def clear(self) -> None:
        filesystem, parts = resolve(self.parts)
        filesystem.delete_dir_contents(parts)


class RejectsWriter:
    """A part appears only when its task is done, so a second attempt replaces the first."""

    def __init__(self, target: RejectsTarget, task_number: int) -> None:
        self._as_json = target.location.endswith((".jsonl", ".ndjson"))
        self._filesystem, parts = resolve(target.parts)
        self._final = f"{parts}/{task_number:012}.part"
        self._attempt = f"{parts}/{uuid.uuid4().hex}"
        self._stream: Any = None

    def write(self, rejections: Iterable[Rejection]) -> None:
        self._stream = self._stream or self._filesystem.open_output_stream(self._attempt)
        self._stream.write(b"".join(self._line(rejection) + b"\n" for rejection in rejections))

    def finish(self) -> None:
        if self._stream is not None:
            self._stream.close()
            self._filesystem.move(self._attempt, self._final)

    def _line(self, rejection: Rejection) -> bytes:
        if not self._as_json:
            return rejection.text
        return json.dumps(rejection._asdict() | {"text": decode(rejection.text)}).encode()
