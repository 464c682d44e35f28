"""A log with planted personal data, and the search for that data in what a run has written."""

from pathlib import Path

import pyarrow.parquet as parquet

CLIENTS = ("192.0.2.77", "192.0.2.178", "2001:db8:1:2::c0de", "18.0.7.213", "pcquux.dsl.test")
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/126.0.0.0 Safari/537.36"
_PLANTED = ("zelda", "quux", "0.2.77", "2.178", ":c0de", "7.213", "113.99")


def personal_lines(day=1):
    """Return thirty requests and a broken line."""
    lines = []
    for n in range(30):
        client, time = CLIENTS[n % 5], f"{day:02}/Mar/2026:{n // 3:02}:{n:02}:00 +0000"
        target = (
            f"/u/zelda{n}@example.com",
            f"/send?to=zelda%40example.com&mail=zelda&user=zelda{n}",
            "/whois/203.0.113.99",
        )[n % 3]
        agent = AGENT if n % 4 else "ZBot/1.0 (zelda@example.org)"
        status = (200, 404, 500, 200)[n % 4]
        lines.append(
            f'{client} - zelda{n % 7} [{time}] "GET {target} HTTP/1.1" {status} '
            f'10 "http://203.0.113.99/?email=zelda%40example.com" "{agent}"'
        )
    return [*lines, f"{CLIENTS[0]} - zelda3 [01/Ma /u/zelda@example.com"]


def found_in(data):
    """Return the planted values that some text or bytes contain."""
    data = data if isinstance(data, bytes) else data.encode()
    return [each for each in _PLANTED if each.encode() in data]


def bytes_in(folder):
    """Return all bytes of a folder's files, and all cells of those in Parquet, decompressed."""
    parts = []
    for path in filter(Path.is_file, sorted(Path(folder).rglob("*"))):
        parts.append(path.read_bytes())
        if path.suffix == ".parquet":
            for row in parquet.ParquetFile(path).read().to_pylist():
                parts += (x if isinstance(x, bytes) else str(x).encode() for x in row.values())
    return b"\n".join(parts)
