"""This module sends messages, the API's log and a progress bar to standard error."""

import io
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from sketchmill.engines.base import PROGRESS
from sketchmill.writers.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress


def say(message: str) -> None:
    """Print a message to standard error, with any control codes spelled out."""
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def showing_log() -> Iterator[None]:
    """Print what the API logs, such as its choice of engine, and draw progress on a terminal."""
    handlers: list[tuple[logging.Logger, logging.Handler, int]] = [
        (logging.getLogger(name), _Messages(logging.INFO), logging.INFO)
        for name in ("sketchmill", "sketches")
    ]
    if sys.stderr.isatty():
        handlers.append((PROGRESS, _ProgressBar(), logging.DEBUG))
    with ExitStack() as cleanup:
        for logger, handler, level in handlers:
            cleanup.callback(logger.setLevel, logger.level)
            cleanup.callback(logger.removeHandler, handler)
            logger.setLevel(level)
            logger.addHandler(handler)
        cleanup.callback(clear_progress)
        yield


def clear_progress() -> None:
    """Remove the progress bar, if one is drawn."""
    for handler in PROGRESS.handlers:
        handler.flush()


def separate_standard_error() -> None:
    """Write standard error through the JVM, since spark-submit joins it to standard output."""
    from sketchmill.engines.spark.internals import connect_to_jvm

    jvm = connect_to_jvm()
    sys.stderr = io.TextIOWrapper(_JavaStream(jvm.System.err), "utf-8", line_buffering=True)
    # The first call with arguments makes PySpark warn of pandas 3, which the caller hides.
    jvm.System.err.write(bytearray(), 0, 0)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


class _ProgressBar(logging.Handler):
    _bar: "Progress | None" = None

    def emit(self, record: logging.LogRecord) -> None:
        from rich import progress
        from rich.console import Console

        if self._bar is None:
            self._bar = progress.Progress(
                progress.SpinnerColumn("line"),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TextColumn("tasks"),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                transient=True,
            )
            self._bar.add_task("")
        counts: Any = record.args
        self._bar.update(self._bar.task_ids[0], completed=counts[0], total=counts[1])
        self._bar.start()

    def flush(self) -> None:
        if self._bar is not None:
            self._bar.stop()


class _JavaStream(io.BufferedIOBase):
    name = "<stderr>"

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._stream.write(bytearray(data), 0, len(data))
        self._stream.flush()
        return len(data)
