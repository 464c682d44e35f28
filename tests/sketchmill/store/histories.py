"""A history is a numbered series of things that happen to logs between the runs of a store."""

import functools
import gzip
import itertools
import json
import lzma
import os
import random
import re
import shutil
import zlib
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import sketchmill as sm
from tests.logs import line

# The clocks of Berlin and Nuuk go back within the two days that follow.
START = datetime(2025, 10, 25, 12, tzinfo=UTC)
ZONES = ["UTC", "Europe/Berlin", "America/Nuuk", "Asia/Kathmandu"]
FORMATS = {
    "combined": (
        "",
        lambda time, path, note: line(time=f"{time:%d/%b/%Y:%H:%M:%S %z}", path=path).replace(
            "curl", note
        ),
    ),
    "json": (
        "",
        lambda time, path, note: json.dumps(
            {"time": time.isoformat(), "request": f"GET {path} HTTP/1.1", "status": 200}
            | {"remote_addr": "192.0.2.1", "http_user_agent": note}
        ),
    ),
    "w3c": (
        "#Version: 1.0\n#Fields: date time cs-uri-stem cs(User-Agent)\n",
        lambda time, path, note: f"{time:%Y-%m-%d %H:%M:%S} {path} {note}",
    ),
    "csv": (
        "time,path,note\n",
        lambda time, path, note: f'{time.isoformat()},{path},"two\n{note}"',
    ),
}
# A time in the header would make the bytes of a history differ from one run to the next.
gz = functools.partial(gzip.compress, mtime=1_700_000_000)
xz = functools.partial(lzma.compress, preset=0)
DAMAGES = {
    "flipped": lambda data, at: data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :],
    "cut": lambda data, at: data[:at],
    "overwritten": lambda data, at: data[:at] + b"\xff" * (len(data) - at),
}
SERVERS, EITHER = [0, 1, 2], [False, True]
# An argument is drawn from a list, or from between the ends of a pair. A change to these tables
# changes what each number stands for.
BEGINNINGS = {
    "kind": ["combined", "combined", "w3c", "csv"],
    "servers": [1, 1, 2, 3],
    "runs": ["together", "separate", "named"],
    "checks": [1, 3, 40],
    "zone": ZONES,
}
EVENTS = {
    "append": {
        "shape": [(1, 4), (3, 4), (45, 4), (45, 4), (45, 2500), (2, 70_000)],
        "unwritten": [0, 0, 1, 7, 12],
    },
    "rotate": {"copies": EITHER, "run_between": EITHER},
    "reload_with_another_format": {},
    "compress": {"pack": [gz, xz], "seen_at": [None, 0.1, 0.8, 1]},
    "damage_and_restore": {"damage": list(DAMAGES), "share": (0.2, 0.9)},
    "copy_slowly_with_an_odd_date": {"share": (0.05, 0.95), "date": [0, 1e9, 4e9]},
    "join": {"pack": [bytes, gz], "backwards": EITHER, "seen_at": [None, None, 0.7, 1]},
    "shift_and_delete_archives": {},
    "run": {},
}
ASSUMPTIONS = "two servers", "taken for a part", "may count twice", "new records were rejected"


def steps_of(number):
    """Return the steps of a history, as names of methods of History with their arguments."""
    draw = random.Random(number)

    def arguments(choices):
        return {
            name: draw.uniform(*each) if isinstance(each, tuple) else draw.choice(each)
            for name, each in choices.items()
        }

    steps = [("start", arguments(BEGINNINGS))]
    for name in draw.choices(list(EVENTS), k=10):
        steps.append((name, arguments({} if name == "run" else {"number": SERVERS} | EVENTS[name])))
    return steps


def requests_in(path):
    """Return the requested paths in as much of a log as can be read."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = zlib.decompressobj(31).decompress(data)
    elif data.startswith(b"\xfd7zXZ"):
        data = lzma.LZMADecompressor().decompress(data)
    return set(re.findall(r"[ ,]((?:/health)?/\d+)[ ,]", data.decode(errors="replace")))


class Server:
    """A Server writes a live log into a folder of its own."""

    def __init__(self, folder, kind):
        folder.mkdir(parents=True)
        self.folder, self.live, self.kind = folder, folder / "access.log", kind
        self.unfinished = ""

    def append(self, text, unwritten=0):
        text = self.unfinished + text
        cut = max(len(text) - unwritten, 0)
        with self.live.open("a") as file:
            file.write(FORMATS[self.kind][0] * (file.tell() == 0) + text[:cut])
        self.unfinished = text[cut:]

    def files(self, *suffixes):
        return sorted(path for path in self.folder.iterdir() if path.suffix in suffixes)


class History:
    """Each path is requested once, but for the health checks with which all servers begin."""

    def __init__(self, root):
        self.root = root
        self.has_reloaded = False
        self.store = sm.Store(self.root / "store")
        self.numbers, self.names = itertools.count(), itertools.count(100)
        self.written, self.warnings, self.servers = Counter(), [], []
        # Each assumption has the requests of the files that were named in a warning about it.
        self.concerned = {each: set() for each in ASSUMPTIONS}

    def start(self, kind, servers, runs, checks, zone):
        self.runs, self.zone = runs, zone
        self.servers = [Server(self.root / "logs" / f"web{n}", kind) for n in range(servers)]
        for server in self.servers:
            server.append("".join(self.record(server, n, "/health", 4) for n in range(checks)))

    def record(self, server, number, folder, length):
        time, path = START + timedelta(seconds=number * 1999 % 170_000), f"{folder}/{number}"
        self.written[time.astimezone(ZoneInfo(self.zone)).date().isoformat(), path] += 1
        note = random.Random(number).randbytes(length // 2).hex()
        return FORMATS[server.kind][1](time, path, f"x{note}") + "\n"

    def server(self, number):
        return self.servers[number % len(self.servers)]

    def new_name(self, server, suffix):
        return server.folder / f"access.log.{next(self.names)}{suffix}"

    def append(self, number, shape, unwritten):
        server, (count, length) = self.server(number), shape
        numbers = itertools.islice(self.numbers, count)
        server.append("".join(self.record(server, n, "", length) for n in numbers), unwritten)

    def rotate(self, number, copies, run_between):
        server = self.server(number)
        self.append(number, (3, 4), 0)
        (shutil.copy if copies else os.rename)(server.live, self.new_name(server, ".old"))
        if run_between and copies:
            self.run()
        server.live.write_bytes(b"")

    def reload_with_another_format(self, number):
        server = self.server(number)
        self.has_reloaded = True
        server.kind = {"combined": "json", "json": "combined"}.get(server.kind, server.kind)

    def compress(self, number, pack, seen_at):
        for path in self.server(number).files(".old")[:1]:
            self.write_slowly(path.with_suffix(".packed"), pack(path.read_bytes()), seen_at)
            path.unlink()

    def write_slowly(self, path, data, seen_at, date=None):
        if seen_at:
            path.write_bytes(data[: int(seen_at * len(data))])
            os.utime(path, date)
            self.run()
        path.write_bytes(data)

    def damage_and_restore(self, number, damage, share):
        self.rotate(number, False, False)
        path = self.server(number).files(".old")[-1]
        packed, archive = gz(path.read_bytes()), path.with_suffix(".packed")
        path.unlink()
        archive.write_bytes(DAMAGES[damage](packed, int(share * len(packed))))
        os.utime(archive, (1e9, 1e9))
        assert not self.run()
        archive.write_bytes(packed)

    def copy_slowly_with_an_odd_date(self, number, share, date):
        self.rotate(number, False, False)
        path = self.server(number).files(".old")[-1]
        if not (self.root / "store").exists():
            # A first run refuses an input in which it finds none of the fields.
            self.append(number, (3, 4), 0)
        self.write_slowly(path, path.read_bytes(), share, (date, date))

    def join(self, number, pack, backwards, seen_at):
        server = self.server(number)
        while len(server.files(".old")) < 2:
            self.rotate(number, False, False)
        days = sorted(server.files(".old"), reverse=backwards)
        joined = pack(b"".join(path.read_bytes() for path in days))
        self.write_slowly(self.new_name(server, ".month"), joined, seen_at)
        for path in days:
            path.unlink()

    def shift_and_delete_archives(self, number):
        self.run()
        for older, newer in itertools.pairwise(self.server(number).files(".packed")):
            newer.replace(older)

    def run(self):
        """Read all logs, and return whether every result was complete."""
        folders = [server.folder for server in self.servers]
        results = [
            self.store.ingest(
                folder,
                sm.Top("path"),
                window="1d",
                timezone=self.zone,
                source_name=folder.name if self.runs == "named" else None,
            )
            for folder in ([self.root / "logs"] if self.runs == "together" else folders)
        ]
        for warning in (warning for result in results for warning in result.warnings):
            self.warnings.append(warning)
            names = re.findall(re.escape(str(self.root)) + r"/logs/web\d/access(?:\.\w+)+", warning)
            for assumption in (each for each in ASSUMPTIONS if each in warning):
                self.concerned[assumption].update(*(requests_in(Path(each)) for each in names))
        return all(result.complete for result in results)
