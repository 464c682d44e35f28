"""A measure that only this file knows is shown in the terminal, in a notebook and in the report."""

import json
import re
from dataclasses import dataclass
from typing import ClassVar

import pytest

import sketches
import sketchmill as sm
from sketchmill.aggregate.measures import AGGREGATORS, Aggregator, Measure
from sketchmill.input.batch import ColumnType
from sketchmill.writers.presentation import Chart, Figure, Presentation

TRIPS = [
    "time,city,km",
    "2026-03-01T10:00:00Z,Oslo,3",
    "2026-03-01T10:30:00Z,Oslo,10",
    "2026-03-01T12:00:00Z,Rome,20",
    "2026-03-01T12:10:00Z,Rome,45",
    "2026-03-01T12:20:00Z,Rome,30",
]


@dataclass(frozen=True)
class Spread(Measure):
    pass


class UnstyledSpreadAggregator(Aggregator[Spread]):
    name = "spread"
    measure_type = Spread
    methods: ClassVar = {"moments": sketches.Moments}
    column_type = ColumnType.NUMBER

    def answers(self, column, records):
        return column.answers(self.answer)

    def answer(self, sketch):
        width, middle = sketch.maximum - sketch.minimum, (sketch.maximum + sketch.minimum) / 2
        exact = sketches.Estimate.exact
        return [("width", exact(width)), ("middle", exact(middle))]


class SpreadAggregator(UnstyledSpreadAggregator):
    @property
    def presentation(self):
        return Presentation(
            title=f"Extent of {self.field}",
            item_heading="part",
            layout="values",
            is_count=False,
            headline=Figure("Widest gap", "width"),
            group_figure=Figure(self.field),
            chart=Chart("line", "Gap by hour", "width"),
        )


@pytest.fixture
def trips(write, monkeypatch):
    monkeypatch.setitem(AGGREGATORS, "spread", SpreadAggregator)
    return write(TRIPS, "trips.csv")


def words(page):
    """Return the text of an HTML page without its scripts, with one space between words."""
    return " ".join(re.sub(r"(?s)<script.*?</script>|<[^>]*>", " ", page).split())


def test_a_new_measure_in_the_terminal(sketchmill, trips, write):
    job = write('[[measure]]\nkind = "spread"\nfield = "km"\n', "job.toml")
    printed = sketchmill("summarize", trips, "--config", job, json=False).stdout
    assert words(printed.replace("─", "")).endswith(
        "spread km (exact) part value width 42 middle 24"
    )


def test_a_new_measure_in_a_notebook(trips):
    page = sm.summarize(trips, Spread("km"))._repr_html_()
    assert "spread km (exact) part value width 42 middle 24" in words(page)


def test_a_new_measure_in_the_report(trips, tmp_path):
    sm.summarize(trips, Spread("km"), by="city", output=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Widest gap 42 exact" in (text := words(page))
    assert "Extent of km exact value width 42 middle 24" in text
    assert (
        "By city city Records share km width km middle Rome 3 60.0% 25 32.5 Oslo 2 40.0% 7 6.5"
        in text
    )
    *_, chart = json.loads(re.search(r'id="charts">(.*?)</script>', page)[1])
    assert (chart["title"], chart["kind"]) == ("Gap by hour", "line")
    assert [series["estimate"] for series in chart["lines"]] == [[7, None, 25]]


def test_a_measure_without_a_presentation_gets_a_table(trips, tmp_path, monkeypatch):
    monkeypatch.setitem(AGGREGATORS, "spread", UnstyledSpreadAggregator)
    result = sm.summarize(trips, Spread("km"), output=tmp_path / "report.html")
    assert "spread km (exact) km value width 42 middle 24" in words(result._repr_html_())
    text = words((tmp_path / "report.html").read_text())
    assert re.search(r"Spread of km exact km \w+ width 42 middle 24", text)


def test_a_measure_is_charted_if_it_has_a_chart():
    assert SpreadAggregator(Spread("km")).is_charted
    assert not UnstyledSpreadAggregator(Spread("km")).is_charted
