"""One declaration gives an option or a measure its check, its flag and its place in a store."""

import dataclasses
import json
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, ClassVar

import pytest

import sketches
import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.one_measure import measure_command
from sketchmill import options
from sketchmill.aggregate.measures import AGGREGATORS, Aggregator
from sketchmill.input.options import ReadOptions
from sketchmill.options import OPTIONS, Option, from_text
from sketchmill.store import definition, state
from tests.logs import line

KEYWORD_TYPES = [getattr(sm, name) for name in sm.__all__ if name.endswith("Options")]


@pytest.mark.parametrize("keywords", KEYWORD_TYPES)
def test_every_public_keyword_is_declared_and_documented(keywords):
    declared = options.declarations(keywords.__annotations__)
    assert list(declared) == list(keywords.__annotations__)
    for name, option in declared.items():
        assert f"\n    {name}: {option.help}" in keywords.__doc__


def test_every_format_option_reaches_the_parsers():
    fields = {each.name for each in dataclasses.fields(ReadOptions)}
    derived = {name for name, option in OPTIONS.items() if option.panel == options.DERIVED}
    assert sm.FormatOptions.__annotations__.keys() - fields == derived | {"exclude"}


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("header_line", "2", 2),
        ("max_rejected", "0.5", 0.5),
        ("verbose", "False", False),
        ("split_size", "1M", "1M"),
        ("where", "status=200", "status=200"),
        ("where", ' ["a=1", "b=2"]', ["a=1", "b=2"]),
        ("exclude", "[ab]*.log", "[ab]*.log"),
    ],
)
def test_an_option_is_parsed_from_text(name, text, value):
    assert from_text(name, text) == value


@pytest.mark.parametrize(("name", "text"), [("year", "new"), ("where", "['a=1']")])
def test_a_wrong_text_is_refused(name, text):
    with pytest.raises(sm.UsageError, match=f'the option "{name}" is'):
        from_text(name, text)


def test_a_store_saves_a_new_option_and_an_earlier_release_refuses_it(monkeypatch):
    with monkeypatch.context() as later:
        later.setitem(OPTIONS, "tags", Option("TAG", "", check=options.as_texts))
        later.setitem(OPTIONS, "quote", Option("MARK", ""))
        for module in (definition, state):
            later.setattr(module, "SETTINGS", (*definition.SETTINGS, "tags"))
        later.setattr(state, "REMEMBERED_OPTIONS", (*state.REMEMBERED_OPTIONS, "quote"))
        asked = definition.StoreDefinition.of_keywords({"tags": "a"})
        data = state.State(asked, {"quote": "'"}).to_bytes()
        read = state.State.from_bytes(data, "web")
        assert read.definition.fixed_keywords["tags"] == ("a",)
        assert read.format_options["quote"] == "'"
        other = definition.StoreDefinition.of_keywords({"tags": "b"})
        assert list(read.definition.differences(other, ["tags"])) == [
            '`tags` is ["a"] in the store and ["b"] in this run'
        ]
    with pytest.raises(sm.UsageError, match=r'web has the option "quote".*upgrade'):
        state.State.from_bytes(data, "web")


@dataclass(frozen=True)
class Peak(sm.Measure):
    _: KW_ONLY
    scale: Annotated[float | None, Option("X", "Multiply the values by this.")] = None


class PeakAggregator(Aggregator[Peak]):
    name = functions = "peak"
    measure_type = Peak
    methods: ClassVar = {"moments": "Moments"}
    column_type = "number"

    def columns(self, batch):
        return super().columns(batch)[0] * (self.measure.scale or 1), None

    def answers(self, column, records):
        return column.answers(lambda each: [(None, sketches.Estimate.exact(each.maximum))])


@pytest.fixture
def log(write, monkeypatch):
    monkeypatch.setitem(AGGREGATORS, "peak", PeakAggregator)
    return write([line(path="/a", tail=" 1.0"), line(path="/b", tail=" 2.0")])


def test_a_new_measure_has_its_check_and_its_flags(log, capsys):
    with pytest.raises(sm.UsageError, match="`scale` is 'big'; give a number"):
        Peak("latency", scale="big")
    command = measure_command("peak", "Give the largest value.")
    run({"peak": command}, [str(log), "--field", "latency", "--scale", "3", "--json"])
    assert json.loads(capsys.readouterr().out)["results"][-1]["estimate"] == 6


def test_a_new_measure_has_its_expression_and_is_stored(log, tmp_path, monkeypatch):
    store = sm.Store(tmp_path / "store")
    store.ingest(log, Peak("latency", scale=3), by="path")
    rows = store.query(by="path", order_by="peak(latency)", limit=1).rows
    assert [(row["group"]["path"], row["estimate"]) for row in rows] == [("/b", 1), ("/b", 6)]
    with pytest.raises(sm.UsageError, match="only the store has peak latency scale=3"):
        store.ingest(log, Peak("latency", scale=4), by="path")
    monkeypatch.setattr(PeakAggregator, "measure_type", sm.Measure)
    with pytest.raises(sm.UsageError, match=r'the peak setting "scale".*upgrade'):
        store.query()
    monkeypatch.delitem(AGGREGATORS, "peak")
    with pytest.raises(sm.UsageError, match=r'the measure "peak".*upgrade'):
        store.query()
