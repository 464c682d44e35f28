"""The first pass of the cluster job summarizes the points, and the second assigns each one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Floats
from sketches._core.numeric.k_means import nearest_centres
from sketches.micro_clusters import MicroClusters
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType, coalesce_batches
from sketchmill.writers.large_files import LargeFile, write_or_discard

LABEL_SCHEMA = pa.schema(
    [("cluster", pa.int64()), ("distance", pa.float64()), ("record", pa.large_string())]
)
_BATCH_ROWS = 1 << 16


@dataclass(frozen=True)
class PointCollector:
    """A PointCollector summarizes the points that some fields make in `size` micro-clusters."""

    fields: tuple[str, ...]
    size: int

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that hold the coordinates."""
        return [ColumnSpec(field, ColumnType.NUMBER) for field in self.fields]

    def columns(self, batch: Batch) -> tuple[Floats, None]:
        """Return a row of coordinates for each record, and no weights."""
        return np.column_stack([batch.columns[spec] for spec in self.specs]), None

    @property
    def prototype(self) -> MicroClusters:
        """An empty summary."""
        return MicroClusters(self.size)


@dataclass(frozen=True)
class Assignment:
    """An Assignment is the Fold that gives each point to its nearest centre.

    Its state has two rows: the size of each cluster, and its cost.
    """

    points: PointCollector
    centres: Floats
    labels_file: LargeFile | None

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The coordinates, and the whole record if there is a file to write it to."""
        return *self.points.specs, *[RECORD] * (self.labels_file is not None)

    def fold(self, batches: Iterable[Batch], task_number: int) -> Floats:
        """Return the sizes and costs of one task, and write its part of the file."""
        count = len(self.centres)
        totals = np.zeros((2, count))

        def labelled() -> Iterator[list[pa.Array]]:
            for batch in coalesce_batches(batches, _BATCH_ROWS):
                labels, squares, _ = nearest_centres(self.points.columns(batch)[0], self.centres)
                complete = np.isfinite(squares)  # A point that lacks a number has no distance.
                totals[0] += np.bincount(labels[complete], minlength=count)
                totals[1] += np.bincount(labels[complete], squares[complete], count)
                distances = to_arrow(np.sqrt(squares), complete)
                yield [to_arrow(labels + 1, complete), distances, batch.columns.get(RECORD)]

        write_or_discard(self.labels_file, task_number, labelled())
        return totals

    def merge(self, totals: Floats, later: Floats) -> Floats:
        """Add the sizes and costs of a later task."""
        return totals + later
