"""These are seeded inputs in several formats, each with a plain parser of its own."""

import csv
import gzip
import io
import json
import random
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from tests.logs import line

START = datetime(2026, 3, 1, tzinfo=UTC)
_COMBINED = re.compile(
    r'(\S+) - - \[(.+?)\] "GET ([^ ?]+)\S* HTTP/1.1" (\d+) (\d+|-) "-" "curl/8.5"(?: (\S+))?'
)


class Input(NamedTuple):
    name: str
    text: str
    fields: object
    schema: str
    parse: Callable[[str], list[tuple]]

    def write(self, folder):
        data = self.text.encode()
        (folder / self.name).write_bytes(gzip.compress(data) if ".gz" in self.name else data)
        return folder / self.name

    @property
    def rows(self):
        return self.parse(self.text)


def combined_text(count=400):
    draw = random.Random(1)
    return "".join(
        line(
            f"192.0.2.{draw.randrange(256)}",
            f"{START + timedelta(minutes=number):%d/%b/%Y:%H:%M:%S} "
            + draw.choice(["+0000", "-0330"]),
            draw.choice(["/", "/a?b=1", "/größe"]),
            draw.choice([200, 404]),
            draw.choice(["-", 7, 2**53 + 1]),
            draw.choice(["", f" {draw.random():.3f}"]),
        )
        + "\n"
        for number in range(count)
    )


def parse_combined(text):
    return [
        (
            client,
            datetime.strptime(time, "%d/%b/%Y:%H:%M:%S %z").astimezone(UTC),
            path,
            int(status),
            int(size.replace("-", "0")),
            latency and float(latency),
        )
        for found in map(_COMBINED.fullmatch, text.splitlines())
        if found
        for client, time, path, status, size, latency in [found.groups()]
    ]


def _csv_text():
    # A split that begins within one of these notes takes its lines for rows.
    notes = ["", "plain", 'a "b", c', "x\n" + "2026-01-01T00:00:00Z,00001,inside\n" * 150 + "y"]
    draw, text = random.Random(2), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", "zip", "note"])
    for number in range(200):
        time = (START + timedelta(seconds=number)).isoformat() if number % 50 != 7 else ""
        writer.writerow([time, f"{number:05}", draw.choices(notes, [9, 9, 9, 1])[0]])
    return text.getvalue()


def _parse_csv(text):
    return [
        (datetime.fromisoformat(time) if time else None, code, note or None)
        for time, code, note in list(csv.reader(io.StringIO(text)))[1:]
    ]


def _w3c_text():
    text = "#Software: Microsoft Internet Information Services 10.0\n"
    text += "#Version: 1.0\n#Fields: date time cs-uri-stem sc-status time-taken\n"
    text += "".join(f"2026-03-01 10:00:00 /{number} 200 {number}\n" for number in range(200))
    text += "#Fields: date time cs-uri-stem time-taken sc-status\n"
    return text + "".join(f"2026-03-01 11:00:00 /{number} {number} 404\n" for number in range(300))


def _parse_w3c(text):
    rows = []
    for words in map(str.split, text.splitlines()):
        if words[0] == "#Fields:":
            names = words[1:]
        elif words[0][0] != "#":
            found = dict(zip(names, words, strict=True))
            time = datetime.fromisoformat(f"{found['date']}T{found['time']}Z")
            seconds = int(found["time-taken"]) / 1000
            rows.append((time, found["cs-uri-stem"], int(found["sc-status"]), seconds))
    return rows


def _json_text():
    draw = random.Random(3)
    records = (
        {"ts": 1772323200 + number, "id": draw.randrange(-(2**63), 2**63), "load": draw.random()}
        | ({"user": {"name": f"ü{number}"}} if number % 3 else {})
        for number in range(300)
    )
    return "".join(json.dumps(record) + "\n" for record in records)


def _parse_json(text):
    return [
        (
            datetime.fromtimestamp(each["ts"], UTC),
            each["id"],
            each["load"],
            each.get("user", {}).get("name"),
        )
        for each in map(json.loads, text.splitlines())
    ]


COMBINED = Input(
    "access.log",
    combined_text(),
    ["client", "time", "path", "status", "bytes", "latency"],
    "client string, time timestamp, path string, status long, bytes long, latency double",
    parse_combined,
)
CSV = Input("notes.csv", _csv_text(), None, "time timestamp, zip string, note string", _parse_csv)
INPUTS = [
    COMBINED,
    COMBINED._replace(name="access.log.gz"),
    CSV,
    Input(
        "iis.log",
        _w3c_text(),
        None,
        "time timestamp, path string, status long, latency double",
        _parse_w3c,
    ),
    Input(
        "app.jsonl",
        _json_text(),
        {"time": None, "id": "integer", "load": "double", "user.name": "string"},
        "time timestamp, id long, load double, `user.name` string",
        _parse_json,
    ),
]


def rows_of(reader):
    return [tuple(row.values()) for row in reader.read_all().to_pylist()]
