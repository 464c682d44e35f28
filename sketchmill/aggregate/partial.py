"""Mark the windows that a range of time cuts, so that half a week is not read as a quiet one."""

from collections.abc import Iterable, Iterator

from sketchmill.aggregate.windows import Window
from sketchmill.input.batch import TIME
from sketchmill.input.conditions import Condition
from sketchmill.writers.document import Document
from sketchmill.writers.measure_rows import with_partial


def mark_partial(document: Document, window: Window | None, edges: Iterable[int]) -> None:
    """Add the key `partial` to the rows, if an edge of their range lies within one's window."""
    if window is not None:
        starts = (start for edge in edges if (start := window.start(edge)) != edge)
        document.rows = with_partial(document.rows, set(map(window.label, starts)))


def range_edges(conditions: Iterable[Condition]) -> Iterator[int]:
    """Yield the times at which `from_` and `to` begin and end the range of a scan."""
    for each in conditions:
        if each.spec == TIME and each.test in (">=", "<"):
            yield int(each.values[0])
