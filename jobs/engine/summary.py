"""Measures over a dataset -> result rows."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jobs.engine.dataset import Dataset
from jobs.engine.fold import Groups, SketchFold
from jobs.engine.groups import GroupKey, Partitioning, in_order
from jobs.engine.measures import Answers, Majority, Measure, Sample, Stats
from jobs.errors import RefusalError
from jobs.outputs.results import Findings, Row
from sketches import Estimate, SketchError


def summarize(
    dataset: Dataset, measures: Sequence[Measure], partitioning: Partitioning, group_limit: int,
    exact: bool = False,
) -> tuple[Findings, Groups | None]:  # fmt: skip
    """All measures share one pass. Only `exact` and majority take more, and leave no sketches."""
    refined = [
        isinstance(measure, Majority) or (exact and not isinstance(measure, Sample | Stats))
        for measure in measures
    ]
    if not any(refined):
        groups = dataset.fold(SketchFold(measures, partitioning, group_limit))
        return present(measures, partitioning, groups), groups
    from jobs.engine.exact import exact_answers, first_pass

    collectors = [
        first_pass(each) if more else each for each, more in zip(measures, refined, strict=True)
    ]
    fold = SketchFold(collectors, partitioning, group_limit)
    groups = dataset.fold(fold)
    known = {
        place: exact_answers(measure, _sketches(groups, place), dataset, fold)
        for place, measure in enumerate(measures)
        if refined[place]
    }
    return present(measures, partitioning, groups, known), None


def present(
    measures: Sequence[Measure], partitioning: Partitioning, groups: Groups,
    exact: Mapping[int, Mapping[GroupKey, Answers]] | None = None,
) -> Findings:  # fmt: skip
    """Rows by measure, then window, then group. `exact` has answers by the measure's place."""
    labels = {key: partitioning.describe(key) for key in sorted(groups, key=in_order)}
    findings = Findings()
    for key, label in labels.items():
        counted: Answers = [(None, Estimate.exact(groups[key].count))]
        findings.rows += _rows(
            {"measure": "count", "field": None, "method": "exact"}, label, counted
        )
    for place, measure in enumerate(measures):
        known = exact.get(place) if exact else None
        method = measure.method if known is None or isinstance(measure, Majority) else "exact"
        head = {"measure": measure.name, "field": measure.field or None, "method": method}
        tail = {"weight": measure.weight} if measure.weight else {}
        doubt: str | None = None
        for key, label in labels.items():
            if known is None:
                sketch = groups[key].sketches[place]
                try:
                    answers = measure.answers(sketch, groups[key].count)
                except SketchError as error:
                    raise RefusalError(f"{measure.name} of {measure.field}: {error}") from error
                doubt = doubt or measure.doubt(sketch)
            else:
                answers = known[key]
            findings.rows += (row | tail for row in _rows(head, label, answers))
        if doubt:
            where = ", in at least one group" if partitioning else ""
            findings.warnings.append(
                f"{measure.name} {measure.field}: {doubt}{where}; "
                "a smaller --error or --exact settles that."
            )
    return findings


def _sketches(groups: Groups, place: int) -> dict[GroupKey, Any]:
    return {key: group.sketches[place] for key, group in groups.items()}


def _rows(head: Row, label: tuple[str | None, Any], answers: Answers) -> Iterator[Row]:
    window, group = label
    for item, estimate in answers:
        value, lower, upper, confidence = estimate or (None,) * 4
        yield {
            **head, "window": window, "group": group, "item": item,
            "estimate": value, "lower": lower, "upper": upper, "confidence": confidence,
        }  # fmt: skip
