"""A Service lists, reads and moves the files of one bucket, container or cluster.

Each service is configured here alone, except S3, whose module is slow to import. The errors tell a
failure of the service apart from damage in a file.
"""

import datetime
import functools
import os
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, BinaryIO, NamedTuple
from urllib.parse import quote, urlsplit

from sketchmill.errors import JobError, UsageError

if TYPE_CHECKING:
    from pyarrow.fs import FileInfo, FileSystem


class StorageError(JobError):
    """A storage service failed or refused a request, or an object changed while it was read.

    It says nothing against the file's bytes, so it must fail the task rather than be recorded as
    damage. It is therefore not an OSError, which the readers take for damage.
    """


class RefusedError(OSError):
    """A service refused a request for a reason that another attempt would not change."""


class ChangedError(RefusedError):
    """An object is no longer the version that was listed."""


class ArchivedError(RefusedError):
    """An object is in an archive tier, and has to be restored before it can be read."""


class RemoteEntry(NamedTuple):
    """A RemoteEntry describes a remote file, as a listing gives it."""

    path: str
    size: int
    modified_ns: int
    version: str
    """This changes when an object is replaced. It is empty where files can grow, as in HDFS."""


class DeltaAddress(NamedTuple):
    """A DeltaAddress has the arguments with which the deltalake package reaches a folder."""

    uri: str
    options: dict[str, str]


class Service:
    """A Service is remote storage. This class reaches any that pyarrow.fs knows, such as HDFS.

    Paths are those of `filesystem`. The client library repeats a request that fails, and a lasting
    failure raises OSError.
    """

    holds_objects = False
    """This is true if files are replaced whole and never grow, and folders cannot be renamed."""

    def __init__(self, scheme: str, authority: str) -> None:
        self.scheme, self.authority = scheme, authority
        self.root = ""
        """Every path begins with this name, which is that of the bucket if there is one."""

    @functools.cached_property
    def filesystem(self) -> "FileSystem":
        """The service as Arrow's file system."""
        return self._connect()

    def delta_address(self, path: str) -> DeltaAddress:
        """Return the address of a Delta table, with the settings that this service uses."""
        inner = quote(path.removeprefix(self.root))
        return DeltaAddress(f"{self.scheme}://{self.authority}{inner}", {})

    def describe(self, path: str) -> RemoteEntry | None:
        """Return the file at a path, or None if there is none."""
        info = self.filesystem.get_file_info(path)
        return self._entry(info) if info.is_file else None

    def children(self, prefix: str, recursive: bool) -> tuple[list[RemoteEntry], list[str]]:
        """Return the files and the folders whose paths begin with a prefix.

        The folders end with a slash. A recursive listing returns their files in their stead.
        """
        from pyarrow.fs import FileSelector

        folder = prefix.rpartition("/")[0]
        selector = FileSelector(folder or "/", True, recursive)
        infos = self.filesystem.get_file_info(selector)
        if any("//" in info.path or info.path.rstrip("/") == folder for info in infos):
            raise RefusedError(f"a name in {folder} has two slashes in a row, so rename it")
        infos = [info for info in infos if info.path.startswith(prefix)]
        folders = [info.path.rstrip("/") + "/" for info in infos if not (info.is_file or recursive)]
        return [self._entry(info) for info in infos if info.is_file], folders

    def read(self, path: str, version: str, start: int, end: int) -> bytes:
        """Return a range of a file, or raise ChangedError if it is no longer that version."""
        with self.filesystem.open_input_file(path) as file:
            data = bytes(file.read_at(end - start, start)) if start < file.size() else b""
        # Arrow has no conditional read, but a version that is still there was there throughout.
        if version and ((now := self.describe(path)) is None or now.version != version):
            raise ChangedError("it was replaced")
        return data

    def upload(self, path: str) -> AbstractContextManager[BinaryIO] | None:
        """Open a file that appears only if the block succeeds, or return None if none can be."""
        return None

    def move(self, source: str, target: str) -> None:
        """Move a file of any size, and replace the file that is at the target."""
        self.filesystem.move(source, target)

    def _connect(self) -> "FileSystem":
        from pyarrow.fs import FileSystem

        return FileSystem.from_uri(f"{self.scheme}://{self.authority}/")[0]

    def _entry(self, info: "FileInfo") -> RemoteEntry:
        modified = info.mtime_ns or 0
        version = f"{info.size} {modified}" if self.holds_objects else ""
        return RemoteEntry(info.path, info.size, modified, version)


class GoogleStorage(Service):
    """GoogleStorage is a bucket of Google Cloud Storage, reached with the default credentials."""

    holds_objects = True

    def __init__(self, scheme: str, authority: str) -> None:
        super().__init__("gs", authority)
        self.root = authority

    def _connect(self) -> "FileSystem":
        from pyarrow.fs import GcsFileSystem

        # By default the client repeats each failed request for 15 minutes.
        return GcsFileSystem(retry_time_limit=datetime.timedelta(seconds=20))


class AzureStorage(Service):
    """AzureStorage is a container, named as in abfss://CONTAINER@ACCOUNT.dfs.core.windows.net."""

    holds_objects = True

    def __init__(self, scheme: str, authority: str) -> None:
        super().__init__(scheme, authority)
        self.root, _, host = authority.partition("@")
        self._account, _, domain = host.partition(".")
        if not (self.root and self._account):
            raise UsageError(
                f"{scheme}://{authority} does not name a container and an account; write "
                f"{scheme}://CONTAINER@ACCOUNT.dfs.core.windows.net/PATH"
            )
        self._cloud = domain.partition(".")[2] or "core.windows.net"
        self._emulator = urlsplit(os.environ.get("AZURITE_BLOB_STORAGE_URL", ""))
        key = os.environ.get("AZURE_STORAGE_ACCOUNT_KEY") or os.environ.get("AZURE_STORAGE_KEY")
        token = os.environ.get("AZURE_STORAGE_SAS_TOKEN")
        self._secret = {"account_key": key} if key else {"sas_token": token} if token else {}

    def delta_address(self, path: str) -> DeltaAddress:
        options = {"account_name": self._account, **self._secret}
        if self._emulator.netloc:
            # deltalake then reads the same variable, and avoids the requests that Azurite lacks.
            options["use_emulator"] = "true"
        else:
            options["endpoint"] = f"https://{self._account}.blob.{self._cloud}"
        options = {f"azure_storage_{name}": value for name, value in options.items()}
        return DeltaAddress(f"az://{quote(path)}", options)

    def move(self, source: str, target: str) -> None:
        # Only an account with a hierarchical namespace can rename. A copy has no limit of size.
        try:
            self.filesystem.move(source, target)
        except NotImplementedError:
            self.filesystem.copy_file(source, target)
            self.filesystem.delete_file(source)

    def _connect(self) -> "FileSystem":
        from pyarrow.fs import AzureFileSystem

        server, scheme = self._emulator.netloc, self._emulator.scheme or "https"
        return AzureFileSystem(
            self._account,
            blob_storage_authority=server or f".blob.{self._cloud}",
            dfs_storage_authority=server or f".dfs.{self._cloud}",
            blob_storage_scheme=scheme,
            dfs_storage_scheme=scheme,
            **self._secret,
        )
