"""With `as_frame`, the task that merges a shard of the groups also makes its wide rows."""

import binascii
import functools
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import present_in, to_arrow
from sketches._core.columns.spans import Spans, binary_column
from sketches._core.sketch_columns.answers import Numbers
from sketches.sketch import NumberSketch
from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.groups import GroupBy, Groups, OpenGroup
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import Custom
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.series import partial_windows, range_edges
from sketchmill.algorithms.records import field_types, is_binary, typed_columns
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock
from sketchmill.engines.spark.frames import FrameOrder, FrameRows
from sketchmill.input.batch import Batch, ColumnSpec
from sketchmill.input.converter import DOUBLE, TIMESTAMP
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.job import Job
from sketchmill.writers.arrow_tables import wide_array
from sketchmill.writers.document import Document
from sketchmill.writers.measure_rows import PARTIAL
from sketchmill.writers.wide import Cells, Statistic, WideRows, measure_rows_of

if TYPE_CHECKING:
    from sketchmill.engines.spark.frames import DataFrame

_RANK = "\0rank"


class _ShardTotals(NamedTuple):
    """_ShardTotals are what the driver needs of one shard to word the warnings."""

    counts: Counter[str]
    """These count all groups, those that pass `having`, and those for which that is in doubt."""
    lacking: Counter[str]
    """This has the number of groups in which each metric has no value."""
    warnings: Sequence[Any]


def summary_frame(
    job: Job, scan: Scan, summary: Summary, ranking: Ranking, warnings: list[str]
) -> "DataFrame":
    """Return a row for each group, with the columns of the wide rows."""
    group_by = summary.group_by
    summed = [each.field for each in summary.aggregators if each.name == "stats"]
    kinds = field_types(scan.dataset, [*group_by.by, *summed])
    if not job.options.get("anonymize") and (raw := _binary_fields(scan.dataset, group_by.by)):
        kinds |= dict.fromkeys(raw, pa.binary())
        summary = replace(summary, group_by=_BinaryGroupBy(group_by.window, group_by.by, raw))
    partial = partial_windows(group_by.window, range_edges(scan.dataset.request.conditions))
    widener = _Widener(summary, ranking, _example(summary), frozenset(partial), kinds)
    schema = widener.table(widener.example).schema
    keys = schema.names[: bool(group_by.window) + bool(partial) + len(group_by.by)]
    types = dict(zip(schema.names, schema.types, strict=True))
    types |= zip(keys[::-1], map(kinds.get, group_by.by[::-1]), strict=False)
    rows = FrameRows(types | ({_RANK: DOUBLE} if ranking else {}))
    send = functools.partial(widener.send, rows)

    if group_by and summary.is_single_pass:
        exchange, shards = scan.exchange_by_key(
            summary.fold, lambda partial: summary.answer(partial.groups), send
        )
    else:  # The driver has one group, or chooses what the exact passes read for each.
        answers = summary.answer_input(scan)
        exchange = scan.engine.exchange(send, scan.engine.tasks([answers]))
        shards = exchange.results()

    counts = sum((each.counts for each in shards), Counter[str]())
    lacking = sum((each.lacking for each in shards), Counter[str]())
    summary.fold.check_size(counts["groups"])
    warnings = [
        *summary.warnings([warning for each in shards for warning in each.warnings], lacking),
        *ranking.warnings(summary, counts["groups"], counts["passed"], counts["doubtful"]),
        *warnings,
    ]
    by_key = [(name, "ascending") for name in keys if name != PARTIAL or not partial]
    by_rank = [(_RANK, "ascending" if ranking.is_ascending else "descending"), *by_key]

    is_ranked = ranking.text is not None
    order = FrameOrder(by_rank if is_ranked else by_key, ranking.limit, (), by_rank, [_RANK])
    return job.finish_frame(Document(warnings=warnings), exchange, rows, order)


def _binary_fields(dataset: Dataset, names: Sequence[str]) -> dict[str, ColumnSpec]:
    """Return how to read the bytes of those of some fields that are binary."""
    specs = typed_columns(dataset, names)[0]
    return {name: spec for name, spec in specs.items() if is_binary(name, spec.arrow_type)}


@dataclass(frozen=True)
class _BinaryGroupBy(GroupBy):
    """A _BinaryGroupBy writes binary keys in hexadecimal, because keys are UTF-8 text."""

    binary: Mapping[str, ColumnSpec] = field(default_factory=dict, hash=False)

    @property
    def specs(self) -> list[ColumnSpec]:
        return [self.binary.get(spec.field, spec) for spec in super().specs]

    def keys_of(self, batch: Batch) -> KeyColumns:
        texts = {spec: _to_hex(batch.columns[spec]) for spec in self.binary.values()}
        return super().keys_of(batch._replace(columns=batch.columns | texts))


def _to_hex(values: pa.Array) -> pa.Array:
    data, offsets = Spans.of_array(values := values.cast(pa.large_binary())).gathered()
    digits = np.frombuffer(binascii.hexlify(data.data), np.uint8)
    return binary_column(digits, 2 * offsets, present_in(values)).view(pa.large_string())


def _from_hex(texts: pa.Array) -> pa.Array:
    digits, offsets = Spans.of_array(texts).gathered()
    data = np.frombuffer(binascii.unhexlify(digits.data), np.uint8)
    return binary_column(data, offsets // 2, present_in(texts))


def _example(summary: Summary) -> GroupAnswers:
    """Return a group that has every statistic, so that the columns do not depend on the input."""
    prototypes = [each.prototype for each in summary.aggregators]
    sketches = [each.spawn(0) for each in prototypes]
    for sketch in sketches:
        if isinstance(sketch, NumberSketch):
            sketch.update_many(np.array([0.0, 1.0, 1.0]))
    group_by = summary.group_by
    keys = group_by.as_columns([(0,) * bool(group_by.window) + (None,) * len(group_by.by)])
    aggregators = [
        replace(each, measure=replace(each.measure, answer=_or_none(each.measure.answer)))
        if isinstance(each.measure, Custom)
        else each
        for each in summary.aggregators
    ]
    groups = Groups.of(keys, prototypes, [OpenGroup(3, sketches)])
    return replace(summary, aggregators=aggregators).answer(groups)


def _or_none(answer: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Let a user's function fail for the example, whose empty sketch no real group may have."""

    def attempt(sketch: Any) -> Any:
        with suppress(Exception):
            return answer(sketch)

    return attempt


@dataclass(frozen=True)
class _Widener:
    """A _Widener turns the answers of one shard into the rows of the DataFrame."""

    summary: Summary
    ranking: Ranking
    example: GroupAnswers
    partial_windows: frozenset[str]
    kinds: Mapping[str, pa.DataType]
    """These are the types of the keys, and of the fields of `Stats`."""

    def send(
        self, rows: FrameRows, _: int, answers: GroupAnswers
    ) -> Generator[KeyedBlock, None, _ShardTotals]:
        """Send the groups that pass `having`."""
        totals = _ShardTotals(Counter(groups=len(answers)), Counter(), answers.warnings)
        if not len(answers):
            return totals
        operands = self.summary.operands(answers)
        holds, totals.counts["doubtful"] = self.ranking.passing(operands, len(answers))
        totals.counts["passed"] = len(kept := np.flatnonzero(holds))
        for metric in self.summary.metrics:
            totals.lacking[metric.name] = int((~metric.evaluate(operands).is_known[kept]).sum())
        table = self.table(GroupAnswers.concat([self.example, answers.take(kept)])).slice(1)
        if self.ranking:
            ranks = self.ranking.formula.evaluate(operands).value[kept]
            table = table.append_column(_RANK, to_arrow(ranks, ~np.isnan(ranks)))
        yield from rows.blocks([table])
        return totals

    def table(self, answers: GroupAnswers) -> pa.Table:
        """Return the wide rows of some groups, in which windows and times are timestamps."""
        document = self.summary.document(answers)
        rows = measure_rows_of(document)
        if self.partial_windows and rows.labels.windows is not None:
            flags = np.isin(rows.labels.windows.to_pylist(), list(self.partial_windows))
            document.rows = replace(rows, partial=flags)
        wide, columns = WideRows.of(document), {}
        for name, cells in wide.cells.items():
            statistic = wide.statistics.get(name)
            columns[name] = self._typed(cells, statistic) if statistic else wide_array(cells, None)
        group_by = self.summary.group_by
        for name, key in zip(wide.columns[: wide.keys][::-1], group_by.by[::-1], strict=False):
            if self.kinds[key] == pa.binary():
                columns[name] = _from_hex(columns[name])
        if group_by.window:
            columns["window"] = to_arrow(answers.keys.windows).view(TIMESTAMP)
        return pa.table(columns)

    def _typed(self, cells: Cells, statistic: Statistic) -> pa.Array:
        """Return a statistic's column. A double would round the sum or extremes of integers."""
        section = statistic.section
        if section.measure == "stats" and isinstance(cells, Numbers):
            is_integer = pa.types.is_integer(self.kinds[str(section.field)])
            whole = ("count", "sum", "min", "max") if is_integer else ("count",)
            if statistic.item in whole and (cells.is_integer | np.isnan(cells.floats())).all():
                return to_arrow(cells.words, cells.is_integer)
        is_time = statistic.source.times is not None and isinstance(cells, pa.Array)
        column = wide_array(cells, statistic)
        return column.cast(TIMESTAMP) if is_time else column
