"""A location is a local path or a URI. This module finds the file system or service of one."""

import functools
import os
import re
import threading
from typing import TYPE_CHECKING, BinaryIO, cast

from sketchmill.storage.services import AzureStorage, GoogleStorage, Service

if TYPE_CHECKING:
    from pyarrow.fs import FileSystem

# Hadoop writes a local path as file:/path.
_URI = re.compile(r"([a-zA-Z][a-zA-Z0-9+]+):(?://([^/]*)|(?<=^file:)(?=/))(.*)", re.DOTALL)
_SERVICES: dict[str, type[Service]] = {
    **dict.fromkeys(("gs", "gcs"), GoogleStorage),
    **dict.fromkeys(("abfs", "abfss", "wasb", "wasbs"), AzureStorage),
}
_USUAL_SCHEMES = {
    **dict.fromkeys(("s3a", "s3n"), "s3"),
    **dict.fromkeys(("abfs", "wasb", "wasbs"), "abfss"),
    "gcs": "gs",
}
_CONNECTING = threading.Lock()


def local_path(location: str) -> str | None:
    """Return the path on this machine, or None if the location is on another file system."""
    uri = _URI.fullmatch(location)
    if uri is None:
        return location
    return uri[3] if uri[1] == "file" else None


def absolute(location: str) -> str:
    """Return the location as an absolute path, or as a URI without a trailing slash."""
    path = local_path(location)
    return location.rstrip("/") if path is None else os.path.abspath(path)


def real_location(location: str) -> str:
    """Return one spelling for all the names of a file, so that two locations can be compared.

    The links in a local path are resolved, and a scheme such as s3a is replaced by the usual one.
    """
    if local_path(location) is not None:
        return os.path.realpath(absolute(location))
    scheme, _, rest = absolute(location).partition("://")
    if _SERVICES.get(scheme) is AzureStorage:
        rest = re.sub(r"^([^/.]*)\.blob\.", r"\1.dfs.", rest)
    return f"{_USUAL_SCHEMES.get(scheme, scheme)}://{rest}"


def service_of(location: str) -> tuple[Service, str]:
    """Return the service of a remote location, and its path there."""
    scheme, authority, path = cast(re.Match[str], _URI.fullmatch(location)).groups()
    names = [name for name in os.environ if name.startswith(("AWS_", "AZURE_", "AZURITE_"))]
    settings = os.getpid(), *((name, os.environ[name]) for name in names)
    with _CONNECTING:
        service = _service(scheme, authority, settings)
    return service, service.root + path


def resolve(location: str) -> tuple["FileSystem", str]:
    """Return the location's file system and its path there. Percent escapes are not decoded."""
    import pyarrow.fs

    if (path := local_path(location)) is not None:
        return pyarrow.fs.LocalFileSystem(), os.path.abspath(path)
    service, path = service_of(location)
    return service.filesystem, path


def open_bytes(location: str) -> BinaryIO:
    """Open a location for reading bytes, with support for seeking. An input needs `open_input`."""
    if (path := local_path(location)) is not None:
        return open(path, "rb", buffering=0)
    filesystem, path = resolve(location)
    return cast(BinaryIO, filesystem.open_input_file(path))


def move_file(source: str, target: str) -> None:
    """Move a file to another location on the same file system, and replace what is there."""
    if local_path(source) is not None:
        os.replace(absolute(source), absolute(target))
    else:
        service, path = service_of(source)
        service.move(path, service_of(target)[1])


@functools.lru_cache(32)
def _service(scheme: str, authority: str, settings: object) -> Service:
    """Return a client. `settings` makes it a new one after a fork, or with other variables."""
    if _USUAL_SCHEMES.get(scheme, scheme) == "s3":
        from sketchmill.storage.s3 import S3Storage  # It takes 0.2 s to import.

        return S3Storage(scheme, authority)
    return _SERVICES.get(scheme, Service)(scheme, authority)
