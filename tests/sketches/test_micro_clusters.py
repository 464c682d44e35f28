import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.metrics import pairwise_distances_argmin_min

from sketches import EmptySketchError, IncompatibleSketchError
from sketches.micro_clusters import MicroClusters

RANDOM = np.random.default_rng(1)
SHAPES = {
    "blobs": make_blobs(12_000, 2, centers=8, random_state=1)[0],
    "many dimensions": make_blobs(12_000, 30, centers=8, cluster_std=4, random_state=1)[0],
    "sorted": np.sort(RANDOM.normal(size=(12_000, 1)), axis=0),
    "heavy tail": RANDOM.pareto(1.5, (12_000, 3)),
    "offset": 1e9 + RANDOM.random((12_000, 2)),
}


def summary_of(points, parts=6, size=1000):
    whole = MicroClusters(size)
    for part in np.array_split(points, parts):
        summary = whole.spawn()
        summary.update_many(part)
        whole.merge(summary)
    return whole


@pytest.mark.parametrize("shape", SHAPES)
def test_the_cost_is_an_upper_bound_and_near_scikit_learns(shape):
    points = SHAPES[shape]
    found, mean = summary_of(points).cluster(8), points.mean(axis=0)
    cost = (pairwise_distances_argmin_min(points - mean, found.centres - mean)[1] ** 2).sum()
    assert found.sizes.sum() == len(points)
    assert cost * (1 - 1e-6) <= found.costs.sum()
    assert found.costs.sum() <= 1.05 * KMeans(8, n_init=3, random_state=1).fit(points).inertia_


@pytest.mark.parametrize(("k", "dimensions"), [(2, 1), (4, 2), (9, 5), (20, 10)])
def test_canopies_find_the_number_of_clear_clusters(k, dimensions):
    points, _ = make_blobs(4000, dimensions, centers=k, center_box=(-40, 40), random_state=2)
    assert len(summary_of(points).cluster().centres) == k


def test_a_weight_counts_as_so_many_points():
    summary = MicroClusters()
    summary.update_many([[0, 0], [0, 4], [50, 50], [np.nan, 1]], [3, 1, 2, 1])
    summary.update((50, 50))
    found = summary.cluster(2)
    assert found.centres.tolist() == [[0, 1], [50, 50]]
    assert (found.sizes.tolist(), found.costs.tolist()) == ([4, 3], [12, 0])
    with pytest.raises(IncompatibleSketchError, match="2 dimensions"):
        summary.update((1, 2, 3))
    with pytest.raises(EmptySketchError):
        summary.spawn().cluster(2)
