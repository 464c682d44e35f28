"""The cluster job runs k-means on the summary of one pass. A second pass gives exact costs."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Unpack

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Floats
from sketches._core.numeric.k_means import MAX_CLUSTERS, nearest_centres
from sketches.k_means import Clustering
from sketches.micro_clusters import MicroClusters
from sketchmill.aggregate.fold import SketchFold
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType, coalesce_batches
from sketchmill.job import Job
from sketchmill.options import (
    DEFAULT_SEED,
    MAX_SEED,
    Names,
    Path,
    ScanOptions,
    Source,
    check_integer,
    check_number,
    check_text,
)
from sketchmill.result import Result
from sketchmill.writers.document import Document, Row
from sketchmill.writers.kinds import ROW_EXTENSIONS
from sketchmill.writers.large_files import LargeFile, write_or_discard

LABEL_SCHEMA = pa.schema(
    [("cluster", pa.int64()), ("distance", pa.float64()), ("record", pa.large_string())]
)
_BATCH_ROWS = 1 << 16
_COLUMNS = ("measure", "size", "cost")
_MIN_MICRO_CLUSTERS, _MICRO_CLUSTERS_PER_CLUSTER = 2000, 50
# One normal cloud, cut into pieces, reaches 0.68 in one dimension and less in more.
_CLEAR_SEPARATION = 0.7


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


def cluster(
    source: Source = None,
    *,
    fields: Names,
    k: int | None = None,
    radius: float | None = None,
    exact: bool = False,
    seed: int = DEFAULT_SEED,
    labels: Path | None = None,
    output: Path | None = None,
    **options: Unpack[ScanOptions],
) -> Result:
    """Find groups of similar records with k-means, in one pass.

        cluster("trips.csv", fields=["x", "y"], k=8, labels="labelled.csv")

    source: Files, folders, globs or URIs, or a Spark, pandas, Polars or Arrow table.
    fields: The numeric fields that are the coordinates of a record.
    k: The number of clusters, up to 1,000. By default there is one for each canopy.
    radius: The radius of a canopy, in the units of the fields. By default several are tried.
    exact: Whether to find exact sizes and costs, in a second pass.
    seed: The seed for the random restarts of k-means.
    labels: A .csv, .jsonl or .parquet file to write each record's cluster to. It implies `exact`.
    output: A file to write the result to; see `Result.write`.
    options: The keywords of `ScanOptions`, such as `where`, `format` and `spark`.

    The result has a `clustering` row, and then a `cluster` row for each centre.
    """
    with Job(options, ScanOptions, output) as job:
        names, seed = _check_fields(fields), check_integer("seed", seed, 0, MAX_SEED)
        k = None if k is None else check_integer("k", k, 1, MAX_CLUSTERS)
        radius = None if radius is None else _check_radius(radius)
        path = job.add_output("labels", labels, ROW_EXTENSIONS)
        scan = job.scan(job.open(source))
        file = LargeFile.create(path, LABEL_SCHEMA, job.cleanup) if path else None

        size = max(_MIN_MICRO_CLUSTERS, _MICRO_CLUSTERS_PER_CLUSTER * (k or 0))
        points = PointCollector(names, size)
        group = SketchFold([points]).over(scan)
        [summary] = group.sketches[0]
        found = Clustering(np.empty((0, len(names))), np.empty(0), np.empty(0), 0.0)
        if summary.total:
            try:
                found = summary.cluster(k, radius, seed)
            except ValueError as error:
                raise UsageError(f"{param('radius')}: {error}") from error
        if exact := bool(exact or file):
            sizes, costs = scan.fold(Assignment(points, found.centres, file))
            found = found._replace(sizes=sizes, costs=costs)

        warnings = _warnings(found, group.records - int(summary.total), k, radius)
        document = Document(list(_rows(found, names, exact)), list(warnings), _COLUMNS)
        if file:
            file.join_parts()
            document.written.append(file.location)
        return job.finish(document)


def _check_fields(fields: object) -> tuple[str, ...]:
    given = fields if isinstance(fields, Iterable) and not isinstance(fields, str) else [fields]
    names = tuple(check_text("fields", name) for name in given)
    if not names or "" in names or len(set(names)) < len(names):
        raise UsageError(f'{param("fields")} is "{",".join(names)}"; name each field once')
    return names


def _check_radius(value: object) -> float:
    if not 0 < (radius := check_number("radius", value)) < math.inf:
        raise UsageError(
            f"{param('radius')} is {radius:g}; give a distance above 0, in the fields' units"
        )
    return radius


def _rows(found: Clustering, fields: Sequence[str], exact: bool) -> Iterator[Row]:
    yield {
        "measure": "clustering",
        "k": len(found.centres),
        "size": int(found.sizes.sum()),
        "cost": float(found.costs.sum()),
        "separation": found.separation,
        "exact": exact,
    }
    for index, centre in enumerate(found.centres.tolist()):
        yield {
            "measure": "cluster",
            "cluster": index + 1,
            "size": int(found.sizes[index]),
            "cost": float(found.costs[index]),
            "centre": dict(zip(fields, centre, strict=True)),
        }


def _warnings(
    found: Clustering, incomplete: int, k: int | None, radius: float | None
) -> Iterator[str]:
    count = len(found.centres)
    if incomplete:
        yield f"Left out: {counted(incomplete, 'record')} lacking a number."
    if k is not None and count < k:
        yield f"There are only {counted(count, 'distinct point')}."
    if k is None and radius is None and count > 1 and found.separation < _CLEAR_SEPARATION:
        yield (
            f"The clusters hardly stand apart (separation {found.separation:.2f}), so their "
            f"number means little; give {param('k')} or {param('radius')}."
        )
