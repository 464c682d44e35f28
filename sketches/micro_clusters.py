"""This module implements a mergeable summary of points for k-means clustering.

When there are too many micro-clusters, they are regrouped from the top down by repeatedly splitting
the groups with the most scatter. This needs no random numbers, and takes O(log size) time per
point.
"""

from typing import Self

import numpy as np

from sketches._core.columns.buffers import Column, as_numbers
from sketches._core.jit.compiled import Flags, Floats, Integers, inlined, kernel
from sketches._core.numeric.k_means import Points, cluster
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches._core.updates.checks import Check
from sketches.errors import EmptySketchError, IncompatibleSketchError, check_whole_number
from sketches.k_means import Clustering
from sketches.sketch import Sketch

# Each micro-cluster is a row that holds its weight, its scatter and the coordinates of its mean.
_WEIGHT, _SCATTER, _MEAN = range(3)
_MAX_VALUE = 1e100


class MicroClusters(Sketch):
    """MicroClusters keeps a weighted summary of points, on which k-means can run in their place.

    `update_many` takes a two-dimensional array with one row per point, or a column of numbers.

    Guarantee: Every point belongs to one micro-cluster, of which the sketch keeps the weight, the
    mean and the scatter (the sum of squared distances to the mean). The cost that the summary gives
    for any centres is therefore the cost of a real assignment of all points, and is never below
    that of the best assignment. The two are equal up to `size` distinct points.

    Memory: The sketch keeps `size` times (dimensions + 2) floats.

    Args:
        size: The most micro-clusters to keep, from 1 to 2**24.

    References:
        Zhang, Ramakrishnan and Livny, "BIRCH: An Efficient Data Clustering Method for Very Large
            Databases", 1996. The micro-clusters are its clustering features.
    """

    kind = "micro-clusters"
    parameter_names = ("size",)
    weighted = True

    def __init__(self, size: int = 2000) -> None:
        self.size = check_whole_number("size", size, 1, 2**24)
        self._rows: Floats = np.empty((0, _MEAN))  # It may be shared, so it is never modified.

    @property
    def total(self) -> float:
        """Return the number of points seen, or the sum of their weights."""
        return float(self._rows[:, _WEIGHT].sum())

    def cluster(
        self, k: int | None = None, radius: float | None = None, seed: int = 9001
    ) -> Clustering:
        """Run k-means on the summary, starting from the centres that canopy clustering finds.

        Return a named tuple of `centres`, `sizes`, `costs` and `separation`, with the largest
        cluster first. Raise EmptySketchError if the sketch has seen no points.

        Args:
            k: The number of clusters, up to 1,000. By default there is one for each canopy.
            radius: The radius of a canopy. By default it is chosen to give k canopies or, without
                `k`, to separate the clusters best.
            seed: The seed of the random restarts of k-means.
        """
        if not len(self._rows):
            raise EmptySketchError(f"{self!r} has seen no points, so it has no clusters")
        rows = self._rows
        points = Points(rows[:, _MEAN:].copy(), rows[:, _WEIGHT].copy(), rows[:, _SCATTER].copy())
        return cluster(points, k, radius, seed)

    def update(self, value: object, weight: float | None = None) -> None:
        """Add one point, which is a sequence of coordinates or a single number."""
        column = np.array([value], np.float64)
        if column.ndim <= 2 and column.size:
            super().update(tuple(column.ravel().tolist()), weight)
        else:
            self.update_many(column, None if weight is None else [weight])

    def _check_for(self, value: object) -> Check | None:
        if type(value) is not tuple or not value:
            return None
        dimensions = len(value)
        return lambda point: (
            len(point) == dimensions
            and all(type(number) is float and abs(number) <= _MAX_VALUE for number in point)
        )

    def _prepare(self, column: Column, weights: Column | None) -> tuple[Floats, Flags | None]:
        if isinstance(column, list | tuple) and column and np.ndim(column[0]):
            column = np.array(column, np.float64)
        if isinstance(column, np.ndarray) and column.ndim == 2:
            points = as_numbers(column.ravel()).reshape(column.shape)
        else:
            points = as_numbers(column)[:, None]
        given_weights = self._check_weights(weights, len(points))
        rows = np.zeros((len(points), _MEAN + points.shape[1]))
        rows[:, _WEIGHT], rows[:, _MEAN:] = 1.0 if given_weights is None else given_weights, points
        if (rows[:, _WEIGHT] < 0).any():
            raise ValueError("MicroClusters takes no negative weight; filter those rows out")
        if (np.abs(rows) > _MAX_VALUE).any():
            raise ValueError(f"a value is beyond {_MAX_VALUE:g}; scale it or filter it out")
        present = (rows[:, _WEIGHT] > 0) & ~np.isnan(points).any(axis=1)
        if present.any():
            self._check_dimensions(rows)
        return rows, None if present.all() else present

    def _check_dimensions(self, rows: Floats) -> None:
        if len(self._rows) and rows.shape[1] != self._rows.shape[1]:
            raise IncompatibleSketchError(
                f"{self!r} has points of {self._rows.shape[1] - _MEAN} dimensions, and cannot take "
                f"points of {rows.shape[1] - _MEAN}; pass a row for each point"
            )

    def _add(self, batch: Floats) -> None:
        rows = np.vstack((self._rows, batch)) if len(self._rows) else batch.copy()
        capacity = min(self.size, len(rows))
        groups, edges = np.empty((capacity, rows.shape[1])), np.empty((capacity, 2), np.int64)
        self._rows = groups[: _regroup(rows, groups, edges, np.empty((4, rows.shape[1])))].copy()

    def _merge(self, other: Self) -> None:
        if not len(self._rows):
            self._rows = other._rows
        elif len(other._rows):
            self._check_dimensions(other._rows)
            self._add(other._rows)

    # State:  integer: dimensions | numbers: weight, scatter and mean of each micro-cluster
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._rows.shape[1] - _MEAN)
        writer.numbers(self._rows.ravel())

    def _read(self, reader: ByteReader) -> None:
        width, values = reader.integer() + _MEAN, reader.numbers()
        reader.require(_MEAN <= width < 2**31 and not len(values) % width, "a point is truncated")
        rows = self._rows = values.reshape(-1, width)
        reader.require(len(rows) <= self.size, "there are too many micro-clusters")
        reader.require(np.isfinite(rows).all(), "a micro-cluster is not finite")
        in_range = (rows[:, _WEIGHT] > 0) & (rows[:, _SCATTER] >= 0)
        reader.require(in_range.all(), "a weight or a scatter is out of range")


@inlined
def _summarize(rows: Floats, start: int, end: int, groups: Floats, group: int) -> None:
    """Write the weight, mean and scatter of rows[start:end] to groups[group].

    The scatter counts only the distances between the rows, which is what a split could remove.
    """
    weight = scatter = 0.0
    for row in range(start, end):
        weight += rows[row, _WEIGHT]
    for axis in range(_MEAN, rows.shape[1]):
        # Measuring from the first row makes the mean of identical rows exact.
        origin, shift = rows[start, axis], 0.0
        for row in range(start, end):
            shift += rows[row, _WEIGHT] * (rows[row, axis] - origin)
        mean = origin + shift / weight
        for row in range(start, end):
            scatter += rows[row, _WEIGHT] * (rows[row, axis] - mean) ** 2
        groups[group, axis] = mean
    groups[group, _WEIGHT], groups[group, _SCATTER] = weight, scatter


@inlined
def _side(rows: Floats, row: int, scratch: Floats) -> float:
    """Return a number that is negative if a row lies on the low side of the dividing plane."""
    side = 0.0
    for axis in range(_MEAN, rows.shape[1]):
        side += (rows[row, axis] - scratch[0, axis]) * scratch[1, axis]
    return side


@inlined
def _split(rows: Floats, start: int, end: int, groups: Floats, group: int, scratch: Floats) -> int:
    """Partition rows[start:end] in two, and return the index at which the second part starts.

    The split is one step of 2-means, starting from a cut across the axis with the most spread. The
    rows of `scratch` hold a point on the dividing plane, its normal, and the sums of both sides.
    """
    width, widest, largest = rows.shape[1], _MEAN, -1.0
    for axis in range(_MEAN, width):
        spread = 0.0
        for row in range(start, end):
            spread += rows[row, _WEIGHT] * (rows[row, axis] - groups[group, axis]) ** 2
        if spread > largest:
            widest, largest = axis, spread
    for axis in range(width):
        scratch[2, axis] = scratch[3, axis] = 0.0
    for row in range(start, end):
        half = 2 + (rows[row, widest] > groups[group, widest])
        scratch[half, _WEIGHT] += rows[row, _WEIGHT]
        for axis in range(_MEAN, width):
            scratch[half, axis] += rows[row, _WEIGHT] * (rows[row, axis] - groups[group, axis])
    for axis in range(_MEAN, width):
        low, high = scratch[2, axis] / scratch[2, _WEIGHT], scratch[3, axis] / scratch[3, _WEIGHT]
        scratch[0, axis], scratch[1, axis] = groups[group, axis] + (low + high) / 2, high - low
    middle = start
    for row in range(start, end):  # Swapping every row avoids a mispredicted branch.
        is_low = _side(rows, row, scratch) < 0
        for axis in range(width):
            rows[row, axis], rows[middle, axis] = rows[middle, axis], rows[row, axis]
        middle += is_low
    # Rounding can leave a side empty, where the rows differ only in their last digit.
    return middle if start < middle < end else (start + end) // 2


@kernel
def _regroup(rows: Floats, groups: Floats, edges: Integers, scratch: Floats) -> int:
    """Combine the rows into at most len(groups) micro-clusters, and return their number."""
    count, edges[0, 0], edges[0, 1] = 1, 0, len(rows)
    _summarize(rows, 0, len(rows), groups, 0)
    while count < len(groups):
        largest = 0.0
        for group in range(count):
            largest = max(largest, groups[group, _SCATTER])
        if largest == 0:
            break
        for group in range(count):
            if 2 * groups[group, _SCATTER] >= largest and count < len(groups):
                start, end = edges[group, 0], edges[group, 1]
                middle = _split(rows, start, end, groups, group, scratch)
                edges[group, 1], edges[count, 0], edges[count, 1] = middle, middle, end
                _summarize(rows, start, middle, groups, group)
                _summarize(rows, middle, end, groups, count)
                count += 1
    for group in range(count):
        for row in range(edges[group, 0], edges[group, 1]):
            groups[group, _SCATTER] += rows[row, _SCATTER]
    return count
