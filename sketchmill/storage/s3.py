"""This module reaches Amazon S3 and the servers that imitate it.

Arrow's client cannot list by a prefix, read a given version, name a key with two slashes in a row
or abandon an upload, and its errors have no codes. So botocore makes those requests, and s3transfer
uploads and copies with its client. Arrow and deltalake have clients of their own, set up alike.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, BinaryIO
from urllib.parse import quote, urlsplit

import botocore.session
from botocore import UNSIGNED, exceptions, parsers
from botocore.config import Config
from botocore.credentials import RefreshableCredentials

from sketchmill.storage.services import (
    ArchivedError,
    ChangedError,
    DeltaAddress,
    RefusedError,
    RemoteEntry,
    Service,
)

if TYPE_CHECKING:
    from pyarrow.fs import FileSystem

ATTEMPTS = 6
UPLOADED_PART_BYTES = 16 << 20
COPIED_PART_BYTES = 1 << 30
"""One request copies at most this much. S3 refuses to copy more than 5 GiB at once."""
_TRANSFER_THREADS = 4
_CONNECTIONS = 64
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BROKEN_BODY = (exceptions.HTTPClientError, exceptions.IncompleteReadError)
_NETWORK_ERRORS = (*_BROKEN_BODY, exceptions.ConnectionError, parsers.ResponseParserError)


class S3Storage(Service):
    """S3Storage is a bucket. Its endpoint and region are found once, for all three clients."""

    holds_objects = True

    def __init__(self, scheme: str, authority: str) -> None:
        super().__init__("s3", authority)
        self.root = authority
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        if endpoint and "://" not in endpoint:
            endpoint = f"https://{endpoint}"
        with _translating_errors():
            session = botocore.session.Session()
            self._credentials = session.get_credentials()
            region = os.environ.get("AWS_REGION") or session.get_config_variable("region")
            self._region: str = region or "us-east-1"
            self._client = session.create_client(
                "s3", self._region, endpoint_url=endpoint or None, config=self._client_settings()
            )
        url = self._client.meta.endpoint_url  # A profile may name an endpoint too.
        self._endpoint = url.rstrip("/") if endpoint or not _is_amazon(url) else None

    def delta_address(self, path: str) -> DeltaAddress:
        options = {"AWS_REGION": self.filesystem.region}
        if self._endpoint:
            options["AWS_ENDPOINT_URL"] = self._endpoint
            if self._endpoint.startswith("http://"):
                options["AWS_ALLOW_HTTP"] = "true"
        # Credentials that expire are left for deltalake to find, as a run may outlast them.
        if self._credentials and not isinstance(self._credentials, RefreshableCredentials):
            keys = self._credentials.get_frozen_credentials()
            options["AWS_ACCESS_KEY_ID"] = keys.access_key
            options["AWS_SECRET_ACCESS_KEY"] = keys.secret_key
            options |= {"AWS_SESSION_TOKEN": keys.token} if keys.token else {}
        return DeltaAddress(f"s3://{quote(path)}", options)

    def describe(self, path: str) -> RemoteEntry | None:
        if not _key_of(path):
            return None
        try:
            head = self._request("head_object", path)
        except FileNotFoundError:
            return None
        return _entry(path, head["ContentLength"], head)

    def children(self, prefix: str, recursive: bool) -> tuple[list[RemoteEntry], list[str]]:
        arguments = {"Prefix": _key_of(prefix)} | ({} if recursive else {"Delimiter": "/"})
        files, folders = list[RemoteEntry](), list[str]()
        while True:
            page = self._request("list_objects_v2", None, **arguments)
            files += [
                _entry(f"{self.root}/{each['Key']}", each["Size"], each)
                for each in page.get("Contents", ())
                if each["Size"] or not each["Key"].endswith("/")  # The others mark folders.
            ]
            folders += [f"{self.root}/{each['Prefix']}" for each in page.get("CommonPrefixes", ())]
            if not page.get("IsTruncated"):
                return files, folders
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def read(self, path: str, version: str, start: int, end: int) -> bytes:
        for _ in range(ATTEMPTS):
            answer = self._request("get_object", path, Range=f"bytes={start}-{end - 1}")
            if _entry(path, 0, answer).version != version:
                raise ChangedError("it was replaced")
            # botocore's retries end with the headers, and s3transfer cannot download a range.
            with suppress(*_BROKEN_BODY):
                body: bytes = answer["Body"].read()
                break
        else:
            raise OSError("the connection broke in the middle of each answer")
        # HTTP allows a server to ignore the range, and send the whole object.
        data = body if "ContentRange" in answer else body[start:end]
        if len(data) != end - start:
            raise OSError(f"the server sent {len(data):,} bytes instead of {end - start:,}")
        return data

    @contextmanager
    def upload(self, path: str) -> Iterator[BinaryIO]:
        # s3transfer needs the size, to fit the object into the 10,000 parts that S3 allows.
        with tempfile.TemporaryFile() as spool:
            with open(spool.fileno(), "wb", closefd=False) as file:  # A writer may close its file.
                yield file
            spool.seek(0)
            with self._transfers(UPLOADED_PART_BYTES) as transfers:
                transfers.upload(spool, self.root, _key_of(path)).result()

    def move(self, source: str, target: str) -> None:
        original = {"Bucket": self.root, "Key": _key_of(source)}
        with self._transfers(COPIED_PART_BYTES) as transfers:
            transfers.copy(original, self.root, _key_of(target)).result()
        self._request("delete_object", source)

    def _request(self, operation: str, path: str | None, **arguments: Any) -> dict[str, Any]:
        """Call an operation of the S3 API on a path, or on the bucket, and return its answer."""
        if path is not None:
            arguments["Key"] = _key_of(path)
        with _translating_errors():
            return dict(getattr(self._client, operation)(Bucket=self.root, **arguments))

    @contextmanager
    def _transfers(self, part_bytes: int) -> Iterator[Any]:
        """Yield a manager that sends a large object in parts, and aborts the upload on an error."""
        from s3transfer.manager import TransferConfig, TransferManager

        settings = TransferConfig(
            multipart_threshold=part_bytes,
            multipart_chunksize=part_bytes,
            max_request_concurrency=_TRANSFER_THREADS,
            max_in_memory_upload_chunks=_TRANSFER_THREADS,
        )
        with _translating_errors(), TransferManager(self._client, settings) as transfers:
            yield transfers

    def _connect(self) -> "FileSystem":
        import pyarrow.fs

        # If the server is not AWS, do not ask AWS for the bucket's region.
        return pyarrow.fs.S3FileSystem(
            endpoint_override=self._endpoint,
            region=self._region if self._endpoint else pyarrow.fs.resolve_s3_region(self.root),
            retry_strategy=pyarrow.fs.AwsStandardS3RetryStrategy(ATTEMPTS - 1),
        )

    def _client_settings(self) -> Config:
        return Config(
            signature_version=None if self._credentials else UNSIGNED,  # A bucket may be public.
            # The standard mode has a quota of retries for the whole client, which runs out when
            # many downloads are throttled together.
            retries={"mode": "legacy", "total_max_attempts": ATTEMPTS},
            max_pool_connections=_CONNECTIONS,
            connect_timeout=10,
            # Many other servers refuse the checksums that botocore sends by default.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )


def _is_amazon(url: str) -> bool:
    return (urlsplit(url).hostname or "").endswith((".amazonaws.com", ".amazonaws.com.cn"))


def _key_of(path: str) -> str:
    return path.partition("/")[2]


def _entry(path: str, size: int, described: dict[str, Any]) -> RemoteEntry:
    modified = (described.get("LastModified", _EPOCH) - _EPOCH) // timedelta(microseconds=1)
    # A proxy may drop the quotes of a tag, or mark it as weak.
    tag = described.get("ETag", "").removeprefix("W/").strip('"')
    return RemoteEntry(path, size, 1000 * modified, tag or str(modified // 10**6))


@contextmanager
def _translating_errors() -> Iterator[None]:
    """Turn the errors of botocore into an OSError whose class gives the kind of cause."""
    try:
        yield
    except exceptions.ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
        code, text = (error.response.get("Error", {}).get(name) for name in ("Code", "Message"))
        kind: type[OSError] = {404: FileNotFoundError, 416: ChangedError}.get(status, RefusedError)
        if code == "InvalidObjectState":
            kind = ArchivedError
        elif status in (408, 429) or (status >= 500 and status != 501) or code == "RequestTimeout":
            kind = OSError
        details = ": ".join(
            each.rstrip(".") for each in (code, text) if each and each != str(status)
        )
        raise kind(f"the server answered {status} {details}".strip()) from error
    except _NETWORK_ERRORS as error:
        raise OSError(str(error)) from error
    except (exceptions.BotoCoreError, ValueError) as error:
        raise RefusedError(" ".join(str(error).split())) from error
