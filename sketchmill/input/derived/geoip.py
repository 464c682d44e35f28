"""A GeoDatabase carries the user's MaxMind DB file to every task."""

import hashlib
import ipaddress
import itertools
import tempfile
from collections.abc import Callable
from dataclasses import field
from typing import Any, Self

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.storage.filesystems import open_bytes

_MAX_BYTES = 256 << 20
_TRIED_NETWORKS = 1000
_REMEDY = "give an unpacked .mmdb file with countries, such as GeoLite2-Country.mmdb"


@dataclass(frozen=True)
class GeoDatabase:
    """A GeoDatabase holds the bytes of a file, so that only the driver needs to have that file.

    All tasks then use the same data, also if the file is updated during a run.
    """

    path: str
    digest: str
    data: bytes = field(repr=False, compare=False)

    @classmethod
    def load(cls, path: str) -> Self:
        """Read a file, or raise UsageError if it is not a MaxMind database with countries."""
        import maxminddb

        subject = f"{param('geoip')} is {path}"
        try:
            with open_bytes(path) as file:
                data = file.read(_MAX_BYTES + 1)
        except OSError as error:
            raise UsageError(
                f"{subject}, which cannot be read: {cause_of(error)}; check its path"
            ) from error
        if len(data) > _MAX_BYTES:
            raise UsageError(f"{subject}, which is larger than {_MAX_BYTES >> 20} MiB; {_REMEDY}")
        database = cls(path, hashlib.sha256(data).hexdigest(), data)
        try:
            with database._reader() as reader:
                records = (record for _, record in itertools.islice(reader, _TRIED_NETWORKS))
                has_countries = any(map(_country_in, records))
        except (maxminddb.InvalidDatabaseError, ValueError, TypeError) as error:
            raise UsageError(f"{subject}, which is no MaxMind database; {_REMEDY}") from error
        if not has_countries:
            raise UsageError(f"{subject}, whose records have no country; {_REMEDY}")
        return database

    def open(self) -> Callable[[str], str | None]:
        """Return the function that finds the country of an address."""
        import maxminddb

        reader = self._reader()

        def find_country(address: str) -> str | None:
            """Return the code, or None if the text is not an address that the database has."""
            try:
                return _country_in(reader.get(ipaddress.ip_address(address)))
            except maxminddb.InvalidDatabaseError as error:
                raise UsageError(
                    f"{param('geoip')} is {self.path}, which is damaged; download it again"
                ) from error
            except ValueError:
                return None

        return find_country

    def _reader(self) -> Any:
        import maxminddb

        # The library's fast reader takes only a path. Its mapping outlasts the file's name.
        with tempfile.NamedTemporaryFile(prefix="sketchmill-", suffix=".mmdb") as file:
            file.write(self.data)
            file.flush()
            return maxminddb.open_database(file.name)


def _country_in(record: object) -> str | None:
    """Return the code in a record of MaxMind or DB-IP, which nest it, or of IPinfo."""
    if not isinstance(record, dict):
        return None
    for key in ("country_code", "country", "registered_country"):
        value = record.get(key)
        code = value.get("iso_code") if isinstance(value, dict) else value
        if isinstance(code, str) and len(code) == 2:
            return code.upper()
    return None
