"""This module downloads ranges of remote files in the background, and caches the latest."""

import os
import threading
import weakref
from collections import OrderedDict
from concurrent.futures import Future
from typing import NamedTuple

from sketchmill.errors import cause_of
from sketchmill.storage.filesystems import service_of
from sketchmill.storage.services import ArchivedError, ChangedError, RefusedError, StorageError

_CACHE_BYTES = 64 << 20
# This charge for each entry bounds the number of tiny ones.
_ENTRY_BYTES = 4096
_MAX_REQUESTS = 32


class FileVersion(NamedTuple):
    """A FileVersion identifies the bytes of a remote file by these fields of its InputFile."""

    location: str
    stamp: str
    version: str


class Download:
    """A Download is a range of one version of a file. Its bytes may still be on their way."""

    def __init__(self, file: FileVersion, start: int, end: int, slots: threading.Semaphore) -> None:
        self.start, self.end = start, end
        self._result: Future[bytes] = Future()
        # A pool's threads would keep an interrupted process alive until their retries end.
        threading.Thread(target=self._run, args=(file, slots), daemon=True).start()

    @property
    def has_failed(self) -> bool:
        """Whether the request has ended with an error."""
        return self._result.done() and self._result.exception() is not None

    def result(self) -> bytes:
        """Wait for the bytes and return them, or raise StorageError."""
        return self._result.result()

    def _run(self, file: FileVersion, slots: threading.Semaphore) -> None:
        try:
            with slots:
                service, path = service_of(file.location)
                self._result.set_result(service.read(path, file.version, self.start, self.end))
        except Exception as error:
            self._result.set_exception(read_failure(file.location, error))


class _Cache:
    """The _Cache keeps the latest downloads, and finds any other that is still in use."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start afresh, as a forked process must, since it has none of the threads."""
        self._lock, self._slots = threading.Lock(), threading.Semaphore(_MAX_REQUESTS)
        self._alive = weakref.WeakValueDictionary[tuple[FileVersion, int], Download]()
        self._latest, self._size = OrderedDict[Download, int](), 0

    def clear(self) -> None:
        """Forget all downloads."""
        with self._lock:
            self._alive.clear()
            self._latest.clear()
            self._size = 0

    def download(self, file: FileVersion, start: int, end: int) -> Download:
        """Return a download that includes the byte at `start`. A new one reaches to `end`."""
        with self._lock:
            known = (self._alive.get((file, first)) for first in (0, start))
            usable = (each for each in known if each and start < each.end and not each.has_failed)
            if (download := next(usable, None)) is None:
                download = self._alive[file, start] = Download(file, start, end, self._slots)
            self._size -= self._latest.pop(download, 0)
            self._latest[download] = download.end - download.start + _ENTRY_BYTES
            self._size += self._latest[download]
            while self._size > _CACHE_BYTES:
                self._size -= self._latest.popitem(last=False)[1]
        return download


CACHE = _Cache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CACHE.reset)


def read_failure(location: str, error: Exception) -> StorageError:
    """Return the error to raise for a request that failed, with its cause and its remedy."""
    if isinstance(error, ChangedError | FileNotFoundError):
        text = f"{location} was replaced or deleted while it was read; run again"
    elif isinstance(error, ArchivedError):
        text = (
            f"{location} is archived in a Glacier or archive tier, so it cannot be read; "
            "restore it first, or leave it out of the input"
        )
    elif isinstance(error, RefusedError | PermissionError):
        text = f"cannot read {location}: {cause_of(error)}; check the credentials and permissions"
    else:
        text = (
            f"cannot read {location}, even after retries: {cause_of(error)}; "
            "check the service and the network, and run again"
        )
    failure = StorageError(text)
    failure.__cause__ = error
    return failure
