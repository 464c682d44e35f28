"""A Measure is a question that a user asks, and an Aggregator is the code that answers it."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from sketches import Sketch
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.answers import Answers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.exact import ExactPasses
from sketchmill.aggregate.fold import Collector
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import Batch, ColumnSpec, ColumnType
from sketchmill.input.conditions import StoredCondition
from sketchmill.options import (
    DEFAULT_SEED,
    MAX_SEED,
    Names,
    as_texts,
    check_integer,
    check_share,
    check_text,
)
from sketchmill.writers.presentation import Presentation


@dataclass(frozen=True)
class Measure:
    """A Measure is one question about one field. This is the base class of all measures.

    A setting that is None takes the keyword of the same name in `summarize`, or else its default.

    field: The field to measure.
    method: The name of the sketch to use.
    error: The error that the sketch is sized for, such as 0.01.
    seed: The seed for hashing and sampling. The default is 9001.
    where: One test or several, such as "status>=500". The measure takes only the records that pass
        them all, and the other measures of the run are not affected.
    """

    field: str
    _: KW_ONLY
    method: str | None = None
    error: float | None = None
    seed: int | None = None
    where: Names | None = None

    def __post_init__(self) -> None:
        self._check("field", check_text)
        self._check("method", check_text)
        self._check("error", check_share)
        self._check("seed", lambda name, value: check_integer(name, value, 0, MAX_SEED))
        self._check("where", lambda name, value: as_texts(name, value) or None)

    def _check(self, name: str, check: Callable[[str, Any], object]) -> None:
        """Replace a setting, unless it is None, with what a check of `options` makes of it."""
        if (value := getattr(self, name)) is not None:
            object.__setattr__(self, name, check(name, value))


M = TypeVar("M", bound=Measure)


@dataclass(frozen=True)
class Aggregator(ABC, Generic[M]):
    """An Aggregator keeps one sketch for each group, and turns that sketch into answers."""

    name: ClassVar[str]
    """This is the `measure` of the rows, and the name that job files and stores use."""
    measure_type: ClassVar[type[Measure]]
    methods: ClassVar[Mapping[str, Any]]
    """These are the sketch classes by the name of their method. The first is the default."""
    column_type: ClassVar[ColumnType] = ColumnType.TEXT
    """The field is read as this type."""
    shared_settings: ClassVar[tuple[str, ...]] = ()
    """These settings, beside `error` and `seed`, take their default from `summarize`."""
    display_settings: ClassVar[tuple[str, ...]] = ()
    """These settings only choose rows, so a query may change them for a stored sketch."""
    aliases: ClassVar[Mapping[str, str]] = {}
    """These are the other names that job files and stores have for some settings."""
    needs_field: ClassVar[bool] = True
    """False if the measure takes whole records when it is given no field."""
    is_exact: ClassVar[bool] = False
    """True if the first pass gives the answers that `exact` asks for."""
    warns_if_exact: ClassVar[bool] = False
    """True if `warning` applies to the sketches of `first_exact_pass` too."""
    always_verifies: ClassVar[bool] = False
    """True if the answers need the exact passes even without `exact`. No store can keep them."""

    measure: M
    parameters: tuple[tuple[str, Any], ...] | None = None
    """These are the parameters of the sketch, where a store has fixed them."""
    is_stored: bool = dataclasses.field(default=False, compare=False)
    """True if the measure was read from a store, which may be that of an earlier release."""

    def __post_init__(self) -> None:
        if self.needs_field and not self.field:
            raise UsageError(f"{self.name} needs a field; name one")
        if self.method not in self.methods:
            hint = suggestion(self.method, self.methods)
            raise UsageError(f'{self.name} has no method "{self.method}"; {hint}')
        try:
            self.prototype  # noqa: B018  It is built now, so that a wrong setting fails at once.
        except ValueError as error:
            raise UsageError(f"{self.name} with {param('method', self.method)}: {error}") from error

    @property
    def field(self) -> str:
        """The field to measure, or "" for whole records."""
        return self.measure.field

    @property
    def method(self) -> str:
        """The name of the sketch in use."""
        return self.measure.method or next(iter(self.methods))

    @property
    def seed(self) -> int:
        """The seed in use."""
        return DEFAULT_SEED if self.measure.seed is None else self.measure.seed

    @property
    def weight(self) -> str | None:
        """The field that says how much each record counts, if there is one."""
        return getattr(self.measure, "weight", None) or None

    @property
    def where(self) -> tuple[str, ...]:
        """The tests that a record must all pass to be measured."""
        return tuple(self.measure.where or ())

    @property
    def row_settings(self) -> dict[str, str]:
        """The keys that end each row, and tell it from those of the same measure and field."""
        settings = {"weight": self.weight, "where": " and ".join(self.where)}
        return {name: value for name, value in settings.items() if value}

    @property
    def subject(self) -> str:
        """What is measured, as messages and expressions name it: "latency where status<500"."""
        return (
            f"{self.field} where {' and '.join(self.where)}".strip() if self.where else self.field
        )

    @property
    def presentation(self) -> Presentation:
        """How the terminal, a notebook and the report show the rows.

        It may depend on the field, but on no other setting. The default is a table of counts.
        """
        return Presentation()

    @property
    def is_charted(self) -> bool:
        """Whether a report draws this measure over time."""
        return self.presentation.chart is not None

    @functools.cached_property
    def prototype(self) -> Sketch:
        """An empty sketch, from which that of each group is spawned."""
        kind: type[Sketch] = self.methods[self.method]
        return (
            self._build_sketch(kind) if self.parameters is None else kind(**dict(self.parameters))
        )

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that this measure reads."""
        weight = [ColumnSpec(self.weight, ColumnType.NUMBER)] if self.weight else []
        is_stored_test = self.is_stored and self.column_type is ColumnType.TEST
        field = StoredCondition(self.field) if is_stored_test else self.field
        return [ColumnSpec(field, self.column_type), *weight]

    def columns(self, batch: Batch) -> tuple[Any, Any]:
        """Return the values of a batch, and their weights or None."""
        values, *weights = (batch.columns[spec] for spec in self.specs)
        return values, weights[0] if weights else None

    @abstractmethod
    def answers(self, column: SketchColumn, records: Integers) -> Answers:
        """Return the answers for groups that have these sketches and these numbers of records.

        `queries` has the questions that kernels answer, and `column.answers` takes any other.
        """

    def may_warn(self, column: SketchColumn) -> Integers:
        """Return the rows whose sketches `warning` must look at."""
        return np.empty(0, np.int64)

    def warning(self, sketch: Any) -> str | None:
        """Return what a reader of this sketch's answers should know, if anything."""
        return None

    def remedy(self, sizing: str) -> str:
        """Return what to do about a warning, given the parameters that make a sketch finer."""
        return f"a smaller {sizing} settles that"

    def first_exact_pass(self) -> Collector:
        """Return what the first pass keeps, so that the exact answers can follow from it.

        The default method of each measure has guaranteed bounds, which the exact passes rely on.
        """
        return replace(self, measure=replace(self.measure, method=None))

    def exact_answers(self, column: SketchColumn, passes: ExactPasses) -> Answers:
        """Return the true answers of each group, given the sketches of `first_exact_pass`."""
        return self.answers(column, np.zeros(len(column), np.int64))

    def with_display(self, settings: Mapping[str, Any]) -> Self:
        """Keep the sketch but choose other rows, if any of the `display_settings` is not None."""
        own: dict[str, Any] = {name: settings.get(name) for name in self.display_settings}
        if all(value is None for value in own.values()):
            return self
        parameters = tuple(self.prototype.parameters.items())
        return replace(self, measure=replace(self.measure, **own), parameters=parameters)

    def _build_sketch(self, kind: Any) -> Sketch:
        """Return an empty sketch of a class in `methods`, sized for the settings."""
        return self._sketch_for_error(kind, self.measure.error)

    def _sketch_for_error(self, kind: Any, error: float | None) -> Sketch:
        seed = {"seed": self.seed} if "seed" in kind.parameter_names else {}
        sketch: Sketch = kind(**seed) if error is None else kind.for_error(error, **seed)
        return sketch
