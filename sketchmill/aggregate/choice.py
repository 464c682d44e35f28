"""This module chooses the measures of a run: those that were named, or else an overview."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sketchmill.aggregate.expressions import (
    calls_of,
    index_in,
    measure_of,
    needs_measure,
    parse_metrics,
    with_metrics,
)
from sketchmill.aggregate.measures import (
    AGGREGATORS,
    Aggregator,
    Distinct,
    Measure,
    Metric,
    Percentiles,
    Stats,
    Top,
    aggregator_for,
    aggregator_type,
)
from sketchmill.aggregate.measures.seen import TIME_FIELD
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import TIME
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.derived.registry import PATTERN
from sketchmill.input.detect.vocabulary import MESSAGE_FIELDS, LogKind
from sketchmill.language.tree import Call
from sketchmill.options import as_texts

_LATENCY = "latency"
_WEB_OVERVIEW = (
    Distinct("client"),
    Distinct("path"),
    *map(Top, ("path", "status", "client", "referrer", "agent")),
    Stats("bytes"),
    Percentiles("bytes"),
    Percentiles("latency"),
)
_SYSLOG_OVERVIEW = (Distinct("host"), Top("host"), Top("program"))
_ROW_SETTINGS = frozenset(("k", "quantiles", "min_share", "weight", "method", "distinct_of"))


@dataclass(frozen=True)
class MeasureChoice:
    """A MeasureChoice has the measures that a call names, and the keywords that they share."""

    named: tuple[Measure, ...]
    shared: Mapping[str, Any]
    """These are the keywords of the call, among them the MeasureOptions that are not None."""
    is_profile: bool = False
    """True if the call named no measure, and `named` has those of a profile instead."""
    warnings: tuple[str, ...] = ()
    """These say what a profile has left out."""

    @classmethod
    def of(
        cls, measures: Measure | Iterable[Measure] | None, options: Mapping[str, Any]
    ) -> "MeasureChoice":
        """Take the parameter `measures`, which is None, one measure or several."""
        is_many = isinstance(measures, Iterable) and not isinstance(measures, str)
        named: tuple[Any, ...] = () if measures is None else (measures,)
        if is_many and isinstance(measures, Iterable):
            named = tuple(measures)
        for measure in named:
            if not isinstance(measure, Metric):
                aggregator_type(measure)
        return cls(named, options)

    def or_profile(self, dataset: Dataset) -> "MeasureChoice":
        """Choose a profile of each column, if no measure is named and the input has no overview."""
        if self.named or _overview_of(dataset):
            return self
        from sketchmill.aggregate.profile import profile_of

        measures, warnings = profile_of(dataset)
        return MeasureChoice(tuple(measures), self.shared, bool(measures), tuple(warnings))

    @property
    def metrics(self) -> tuple[Metric, ...]:
        """The metrics among the named measures."""
        return tuple(each for each in self.named if isinstance(each, Metric))

    def aggregators(
        self,
        dataset: Dataset,
        earlier: Sequence[Metric] = (),
        calls: Iterable[Call] = (),
        stored: Sequence[Aggregator[Any]] = (),
    ) -> list[Aggregator[Any]]:
        """Return an aggregator for each measure, and some without rows for the metrics and `calls`.

        A store gives its `earlier` metrics, which the named ones may use or replace, and its
        `stored` measures, so that no call gets a second one.
        """
        named = [each for each in self.named if not isinstance(each, Metric)]
        if dataset.request.options.anonymize:
            from sketchmill.input.personal_values import check_items

            for each in named:
                check_items(each.field, getattr(each, "items", ()))
        shown = named if self.named else _overview_of(dataset)
        wanted = [*calls_of(parse_metrics(with_metrics(earlier, self.metrics))), *calls]
        needed = self._operands(wanted, shown, stored, dataset)
        methods = as_texts("method", self.shared.get("method"))
        measures = dict.fromkeys(
            map(self._with_defaults, _with_methods([*shown, *needed], methods))
        )
        hidden = {(type(each), each.field, each.where) for each in needed}
        aggregators = (
            aggregator_type(each)(each, has_rows=(type(each), each.field, each.where) not in hidden)
            for each in dict.fromkeys(map(self._with_defaults, measures))
        )
        # A store has settled its measures, and a run that finds nothing new must open no file.
        return [each if stored else each.for_input(dataset) for each in aggregators]

    def _operands(
        self,
        calls: Iterable[Call],
        shown: Sequence[Measure],
        stored: Sequence[Aggregator[Any]],
        dataset: Dataset,
    ) -> list[Measure]:
        """Return the further measures that some calls need. Equal ones are shared."""
        calls = list(filter(needs_measure, calls))
        known = [*stored, *(aggregator_for(self._with_defaults(x)) for x in shown if calls)]
        needed = []
        for call in calls:
            has_times = call.field == TIME_FIELD and _means_record_time(dataset)
            # A call without an argument means a measure that the user can see.
            is_bare = not (call.field or call.test)
            index = index_in(call, [each for each in known if each.has_rows] if is_bare else known)
            # Stats of the field "time" cannot read dates, so they do not stand in for Seen.
            if index is not None and not has_times:
                continue
            measure = measure_of(call, has_times=has_times)
            if index is None or type(known[index].measure) is not type(measure):
                needed.append(measure)
                known.append(replace(aggregator_for(measure), has_rows=False))
        return needed

    def unused_settings(self, aggregators: Sequence[Aggregator[Any]]) -> Iterator[str]:
        """Yield a warning for each setting that was given, but that no aggregator takes."""
        yield from self.warnings
        for name in dict.fromkeys(n for kind in AGGREGATORS.values() for n in kind.shared_settings):
            takers = [kind.name for kind in AGGREGATORS.values() if name in kind.shared_settings]
            if name in self.shared and all(x.name not in takers for x in aggregators if x.has_rows):
                yield (
                    f"{param(name)} was ignored, because it applies only to the "
                    f"{'measures' if takers[1:] else 'measure'} {' and '.join(takers)}."
                )
        for each in aggregators:
            if isinstance(each.measure, Distinct) and each.measure.k and each.method != "kmv":
                yield (
                    f"{param('k')} was ignored, because it applies only to "
                    f"{param('method', 'kmv')}; size other sketches with {param('error')}."
                )

    @property
    def is_plain_overview(self) -> bool:
        """Whether the call names no measure, and no setting that changes the overview's rows."""
        return not self.named and _ROW_SETTINGS.isdisjoint(self.shared)

    def timeline_field(self, aggregators: Sequence[Aggregator[Any]]) -> str | None:
        """Return the field of levels if these aggregators are an application log's overview."""
        levels = (each.field for each in aggregators if _is_level(each))
        return None if self.named else next(levels, None)

    def _with_defaults(self, measure: Measure) -> Measure:
        unset: dict[str, Any] = {
            name: self.shared[name]
            for name in ("error", "seed", *aggregator_type(measure).shared_settings)
            if name in self.shared and getattr(measure, name) is None
        }
        measure = replace(measure, **unset)
        default = next(iter(aggregator_type(measure).methods))
        return replace(measure, method=measure.method or default)


def _means_record_time(dataset: Dataset) -> bool:
    """Tell whether "time" is the time of a record, and not another column, such as a duration."""
    return all(
        dataset.request.name_in(schema, TIME) == TIME_FIELD or not schema.has_sampled_field("time")
        for schema in dataset.survey.schemas()
    )


def unknown_units(aggregators: Iterable[Aggregator[Any]], dataset: Dataset) -> tuple[str, ...]:
    """Return `latency` if it is measured, but the input's format does not convert it to seconds."""
    if all(_LATENCY not in (each.field, each.weight) for each in aggregators):
        return ()
    return () if dataset.survey.has_unit(_LATENCY) else (_LATENCY,)


def are_default_measures(aggregators: Sequence[Aggregator[Any]]) -> bool:
    """Tell whether some stored measures are those that a run which names none would choose."""

    def names(measures: Iterable[Measure]) -> set[tuple[type, str]]:
        return {(type(each), each.field) for each in measures}

    aggregators = [each for each in aggregators if each.has_rows]
    stored = names(each.measure for each in aggregators)
    if len(stored) < len(aggregators) or any(each.row_settings for each in aggregators):
        return False
    levels = [each.measure for each in aggregators[:1] if _is_level(each)]
    return (
        names(_WEB_OVERVIEW[:5]) <= stored <= names(_WEB_OVERVIEW)
        or stored == names(_SYSLOG_OVERVIEW)
        or (bool(levels) and stored - names([*levels, Top("logger")]) == names([Top(PATTERN)]))
    )


def _is_level(aggregator: Aggregator[Any]) -> bool:
    chart = aggregator.presentation.chart
    return chart is not None and chart.kind == "stacked"


def _with_methods(measures: Iterable[Measure], methods: Sequence[str]) -> list[Measure]:
    """Repeat each measure that has no method of its own with each of the methods that fit it."""
    chosen: list[Measure] = []
    for measure in measures:
        fitting = [] if measure.method else list(aggregator_type(measure).methods)
        chosen += [replace(measure, method=name) for name in methods if name in fitting] or [
            measure
        ]
    known = [method for kind in AGGREGATORS.values() for method in kind.methods]
    for method in methods:
        if method not in known:
            raise UsageError(f'there is no method "{method}"; {suggestion(method, known)}')
        if all(measure.method != method for measure in chosen):
            raise UsageError(
                f"{param('method', method)} fits none of the measures; add one that it fits"
            )
    return chosen


def _overview_of(dataset: Dataset) -> Sequence[Measure]:
    """Return what most people want to know of a web log, a syslog or an application log."""
    survey = dataset.survey
    for schema in survey.schemas(LogKind.REQUESTS):
        return [each for each in _WEB_OVERVIEW if schema.has_sampled_field(each.field)]
    if survey.has_format("syslog"):
        return _SYSLOG_OVERVIEW
    # A file without levels would be left out of the count, so every file must have them.
    if not (level := survey.level_field):
        return ()
    measures = [Top(level)]
    if survey.is_in_every_file("logger"):
        measures.append(Top("logger"))
    if survey.is_in_every_file(*MESSAGE_FIELDS):
        measures.append(Top(PATTERN))
    return measures
