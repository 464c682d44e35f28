"""The overview in a terminal is short, fits the screen, and shows what went wrong and when."""

import io
import re
import sys
from collections import Counter

import pytest
from rich.cells import cell_len

import sketchmill as sm
from sketchmill.report.terminal import overview_lines
from sketchmill.result import document_of, overview_of
from sketchmill.writers.screen import Screen
from tests.logs import ROOT, SAMPLE_LOG, line

HOSTILE = "/商品/[bold]\x1b[2J\u202e" + "long" * 100


def drawn(result, screen):
    lines = overview_lines(document_of(result), overview_of(result), screen, "")
    return ["".join(text for text, _ in each) for each in lines]


def cells(lines):
    return [re.split(r" {2,}", each.strip()) for each in lines]


def marks(lines, label):
    return next(row[1] for row in cells(lines) if row[0] == label and "peak" in row[-1] + row[-2])


@pytest.fixture(scope="module")
def incident(tmp_path_factory):
    """Summarize 40 hours, with errors in hour 10, and no requests in hours 20 to 22."""
    lines = [
        line(
            time=f"{1 + hour // 24:02}/Mar/2026:{hour % 24:02}:00:00 +0000",
            path=HOSTILE if number == 3 else "/pay",
            status=503 if hour == 10 and number < 2 else 200,
            tail=" 2.5" if hour == 10 else " 0.1",
        )
        for hour in (*range(20), *range(23, 40))
        for number in range(4)
    ]
    path = tmp_path_factory.mktemp("incident") / "access.log"
    path.write_text("\n".join(lines) + "\n")
    return sm.summarize(path)


def test_an_incident_stands_out(incident):
    lines = drawn(incident, Screen(100))
    assert marks(lines, "Records") == "█" * 20 + "·" * 3 + "█" * 17
    [errors] = [each for each in lines if each.startswith("Error rate (5xx)  ·")]
    assert errors[18:58] == "·" * 10 + "█" + "·" * 9 + " " * 3 + "·" * 17
    assert errors[58:].split() == ["peak", "50.0%", "at", "1", "Mar", "10:00"]
    assert "No records in 3 of 40 windows, from 1 Mar 20:00." in lines
    assert ["/pay", "111", "75.0%", "0%", "1.8%"] in [row[:5] for row in cells(lines)]


@pytest.mark.parametrize("width", [40, 60, 80, 100, 250])
@pytest.mark.parametrize("encoding", ["utf-8", "cp437", "ascii"])
def test_the_overview_fits_any_screen_and_text_stays_text(incident, width, encoding):
    lines = drawn(incident, Screen(width, encoding))
    assert max(map(cell_len, lines)) <= min(width, 100)
    assert all(each.isprintable() for each in lines)
    assert "?" not in "".join(lines).encode(encoding, "replace").decode(encoding)
    assert any(each.startswith("/商" if encoding == "utf-8" else "/\\u5546") for each in lines)


def test_a_web_log_takes_two_screens(sketchmill):
    lines = sketchmill("summarize", SAMPLE_LOG, json=False).stdout.splitlines()
    statuses = Counter(each.split()[8] for each in SAMPLE_LOG.read_text().splitlines())
    assert len(lines) <= 62
    assert max(map(cell_len, lines)) <= 100
    rows = cells(lines)
    labels = next(index for index, row in enumerate(rows) if "Error rate (5xx)" in row)
    headlines = dict(zip(rows[labels], rows[labels + 1], strict=True))
    assert headlines["Error rate (5xx)"] == f"{statuses['500'] / statuses.total():.1%}"
    for title in ("Over time", "Busiest endpoints", "Failing endpoints", "Not found (404)"):
        assert any(title in each for each in lines)
    assert not any("Mozilla" in each or "\x1b" in each for each in lines)


def test_an_application_log_shows_levels_over_time_and_patterns(sketchmill, tmp_path):
    log = ROOT / "data" / "app.log"
    hours = Counter(each[:13] for each in log.read_text().splitlines() if " ERROR " in each)
    sketchmill("summarize", log, "--window", "1h", "--store", tmp_path / "store")
    for command in (("summarize", log), ("query", tmp_path / "store")):
        lines = sketchmill(*command, json=False).stdout.splitlines()
        errors = marks(lines, "ERROR")
        assert (len(errors), errors.count("·")) == (48, 48 - len(hours))
        assert ["Cannot write <*>", "8", "1.7%"] in cells(lines)


def test_a_syslog_shows_its_hosts_and_programs(sketchmill, write):
    log = write([f"2026-03-01T10:0{n}:00Z web{n % 2} cron[7]: started" for n in range(3)])
    rows = cells(sketchmill("summarize", log, json=False).stdout.splitlines())
    assert ["web0", "2", "66.7%", "cron", "3", "100%"] in rows


@pytest.mark.parametrize("options", [["--where", "status=999"], ["--to", "2026-03-01T00:12"]])
def test_an_overview_of_few_records_or_none(sketchmill, options):
    rows = cells(sketchmill("summarize", SAMPLE_LOG, *options, json=False).stdout.splitlines())
    labels = next(index for index, row in enumerate(rows) if row[0] == "Records")
    assert rows[labels + 1][0] == str(
        sketchmill("summarize", SAMPLE_LOG, *options).rows("count")[0]["estimate"]
    )


@pytest.mark.parametrize("has_colours", [True, False])
def test_a_terminal_gets_colours_unless_they_are_refused(sketchmill, monkeypatch, has_colours):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii")
    terminal.isatty = lambda: True
    for name, value in {
        "TERM": "xterm",
        "COLUMNS": "80",
        "NO_COLOR": "1" * (not has_colours),
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "stdout", terminal)
    sketchmill("summarize", SAMPLE_LOG, json=False)
    text = terminal.buffer.getvalue().decode()
    assert bool(re.search(r"\x1b\[3\dm", text)) == has_colours
    assert max(map(len, re.sub(r"\x1b\[[\d;]*m", "", text).splitlines())) <= 80
    assert "\\u" not in text
