"""The seen measure gives the times of the first and the last record, as min(time) and max(time)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.errors import UsageError
from sketchmill.writers.presentation import Figure, Presentation

if TYPE_CHECKING:
    import pyarrow as pa

    from sketches._core.jit.compiled import Floats, Integers
    from sketches._core.sketch_columns.answers import Answers
    from sketches._core.sketch_columns.column import SketchColumn
    from sketchmill.input.batch import Batch, ColumnSpec

TIME_FIELD = "time"
"""In an expression, this name stands for a record's time, from whichever field has it."""

# The rows of `queries.statistics` end with the minimum and the maximum, after the mean.
_MEAN_ROW = 2
# These are the seconds of the years 2 and 9999, between which any zone can write a time.
_TIME_RANGE = (-62_104_060_800, 253_370_764_800)
_QUARTER = 15 * 60 * 10**6
_OFFSET_AT = len("2026-03-01T10:00:00")


@dataclass(frozen=True)
class Seen(Measure):
    """Give the times of the first and the last record. Expressions ask for this measure."""

    field: str = TIME_FIELD


class SeenAggregator(Aggregator[Seen]):
    """The SeenAggregator answers with two rows, in seconds since 1970, unless there is no time."""

    name = "seen"
    measure_type = Seen
    methods: ClassVar = {"moments": "Moments"}
    column_type = "time"
    functions = "min|max"
    is_exact = True

    def __post_init__(self) -> None:
        if self.field != TIME_FIELD:
            raise UsageError(f'{self.name} takes only the field "{TIME_FIELD}"')
        super().__post_init__()

    @classmethod
    def item_of(cls, function: str) -> str:
        """Return the function, since each of the two times is the item of a row."""
        return function

    @property
    def presentation(self) -> Presentation:
        """Two times, as headlines and beside each group."""
        return Presentation(
            title="First and last seen",
            item_heading="",
            layout=None,
            is_count=False,
            unit="time",
            headline=Figure(TIME_FIELD),
            group_figure=Figure(TIME_FIELD),
        )

    def columns(self, batch: "Batch") -> tuple[Any, None]:
        """Return the microseconds as floats, which hold them exactly until the year 2255."""
        return super().columns(batch)[0].astype(float), None

    def answers(self, column: "SketchColumn", records: "Integers") -> "Answers":
        """Return the earliest and the latest time."""
        import numpy as np

        from sketches._core.sketch_columns import queries
        from sketches._core.sketch_columns.answers import Answers, Numbers, labels

        statistics = queries.statistics(column)
        has_times = statistics.sizes > _MEAN_ROW
        rows = (statistics.edges[1:][has_times, None] - np.array([2, 1])).ravel()
        seconds = Numbers.plain(statistics.values[rows] / 1e6)
        items = labels(["min", "max"], np.arange(len(rows)) % 2)
        return Answers.of_columns(
            np.append(0, 2 * np.cumsum(has_times)), [seconds] * 3, None, items
        )

    @property
    def _value_specs(self) -> "list[ColumnSpec]":
        from sketchmill.input.batch import TIME

        return [TIME]

    def _build_sketch(self, kind: Any) -> Any:
        return kind()


def iso_times(seconds: "Floats", timezone: str) -> "pa.Array":
    """Return times in seconds since 1970 as `datetime.isoformat` writes them in a zone."""
    import numpy as np

    from sketchmill.input.values.clock import offset_at
    from sketchmill.input.values.text import text_array
    from sketchmill.input.values.zones import parse_zone, to_datetime

    if ((seconds < _TIME_RANGE[0]) | (seconds > _TIME_RANGE[1])).any():
        raise UsageError("an expression gives a time beyond the years 2 to 9998; check its numbers")
    if not len(times := np.round(seconds * 1e6).astype(np.int64)):
        return text_array([])
    # Clocks change on a quarter of an hour, so the zone is asked once for each.
    quarters, indices = np.unique(times // _QUARTER, return_inverse=True)
    zone, starts = parse_zone(timezone), (quarters * _QUARTER).tolist()
    offsets = np.array([offset_at(each, zone) for each in starts])
    endings = np.array([to_datetime(each, zone).isoformat()[_OFFSET_AT:] for each in starts])
    local = np.datetime_as_string((times + offsets[indices]).view("datetime64[us]"))
    return text_array(np.char.add(np.char.replace(local, ".000000", ""), endings[indices]).tolist())
