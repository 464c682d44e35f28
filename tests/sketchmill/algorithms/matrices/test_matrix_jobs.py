from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

from sketchmill.errors import UsageError
from sketchmill.storage.staged_output import PartFolder

READERS = {
    "npy": np.load,
    "npz": lambda path: sparse.load_npz(path).toarray(),
    "mtx": lambda path: scipy.io.mmread(path, spmatrix=False).toarray(),
    "csv": lambda path: np.loadtxt(path, delimiter=","),
    "parquet": lambda path: pd.read_parquet(path).to_numpy(),
}
norm = np.linalg.norm


def heavy_tailed(rows, columns, seed=1):
    random = np.random.default_rng(seed)
    lengths = random.pareto(2, (rows, 1))
    return lengths * random.standard_normal((rows, columns)) / np.arange(1, columns + 1)


@pytest.fixture
def save(tmp_path):
    def save_matrix(matrix, name):
        path = tmp_path / name
        if name.endswith(".npz"):
            sparse.save_npz(path, sparse.csr_array(matrix))
        else:
            np.save(path, matrix)
        return path

    return save_matrix


@pytest.mark.parametrize("probabilities", ["length-squared", "product"])
@pytest.mark.parametrize("kinds", [("npy", "npy"), ("npz", "npy"), ("npy", "npz"), ("npz", "npz")])
def test_the_factors_are_scaled_columns_and_rows(sketchmill, save, tmp_path, probabilities, kinds):
    a, b = heavy_tailed(3000, 40).T, heavy_tailed(3000, 50) + 0.1
    a[:, ::3] = 0
    c, p, q = (tmp_path / f"{name}.npy" for name in "cpq")
    [row] = sketchmill(
        "matmul", save(a, f"a.{kinds[0]}"), save(b, f"b.{kinds[1]}"), "--epsilon", 0.1,
        "--probabilities", probabilities, "--output", c, "--factors", p, q, "--split-size", "1M",
        "--probes", 64,
    ).rows()  # fmt: skip
    c, p, q = map(np.load, (c, p, q))
    weights = norm(a, axis=0) * (norm(b, axis=1) if probabilities == "product" else norm(a, axis=0))
    drawn = (q @ (b.T / norm(b, axis=1))).argmax(axis=1)
    scales = norm(q, axis=1) / norm(b[drawn], axis=1)
    counts = scales**2 * 100 * weights[drawn] / weights.sum()
    assert counts == pytest.approx(counts.round())
    assert row["samples"] == counts.round().sum() == 100
    assert p == pytest.approx(a[:, drawn] * scales)
    assert c == pytest.approx(p @ q)
    assert row["error_bound"] == pytest.approx(norm(a) * norm(b) / 10)
    assert row["error_estimate"] == pytest.approx(norm(a @ b - c), rel=0.3)
    assert row["norm_estimate"] == pytest.approx(norm(a @ b), rel=0.3)


@pytest.mark.parametrize("extension", READERS)
@pytest.mark.parametrize("kind", ["npy", "npz"])
def test_the_exact_product_in_bands(sketchmill, save, tmp_path, monkeypatch, kind, extension):
    monkeypatch.setattr("sketchmill.algorithms.matrices.product._BAND_VALUES", 20)
    a, b, output = heavy_tailed(300, 9), heavy_tailed(300, 5, 2), tmp_path / f"c.{extension}"
    paths = save(a, f"a.{kind}"), save(b, f"b.{kind}")
    sketchmill(
        "matmul", *paths, "--transpose-a", "--exact", "--output", output, "--split-size", "20K"
    )
    assert READERS[extension](output) == pytest.approx(a.T @ b)


def test_a_huge_sparse_product_stays_sparse(sketchmill, save, tmp_path):
    random = np.random.default_rng(1)
    places = random.integers(0, 10**6, 2000), random.integers(0, 500, 2000)
    a = sparse.csr_array((random.random(2000), places), (10**6, 500))
    paths, output = (save(a, "a.npz"), save(a.T, "b.npz")), tmp_path / "c.npz"
    [row] = sketchmill("matmul", *paths, "--samples", 2000, "--output", output).rows()
    error = norm((sparse.load_npz(output) - a @ a.T).data)
    assert row["error_estimate"] == pytest.approx(error, rel=0.2)
    refused = sketchmill("matmul", *paths, "--output", tmp_path / "c.npy", exit_code=2)
    assert "--factors" in refused.stderr


@pytest.mark.parametrize("kind", ["npy", "npz"])
@pytest.mark.parametrize("shape", [(3, 3), (3, 0), (0, 3)])
def test_a_zero_matrix(sketchmill, save, tmp_path, kind, shape):
    zero, output = save(np.zeros(shape), f"zero.{kind}"), tmp_path / "out.npy"
    [row] = sketchmill("matmul", zero, zero, "--transpose-a", "--output", output).rows()
    assert np.array_equal(np.load(output), np.zeros((shape[1],) * 2))
    assert row["error_bound"] == row["error_estimate"] == 0
    assert sketchmill("svd", zero, "--left", output).rows()[0]["residual"] == 0
    assert np.load(output).shape == (shape[0], 0)
    target = save(np.ones(shape[0]), "b.npy")
    assert sketchmill("lstsq", zero, target).rows()[0]["residual"] == np.sqrt(shape[0])


def test_warnings_come_only_where_sampling_does_not_pay(sketchmill, save):
    noise = np.random.default_rng(1).standard_normal((2, 2000, 60))
    a, b, alike = save(noise[0], "a.npy"), save(noise[1], "b.npy"), save(noise[0] + 3, "c.npy")
    for paths, samples, expected in [
        ((alike, alike), 100, [False, False]),
        ((a, b), 100, [True, False]),
        ((alike, alike), 2000, [False, True]),
    ]:
        said = sketchmill("matmul", *paths, "--transpose-a", "--samples", samples).stderr
        assert [part in said for part in ("as large as the product", "cheaper")] == expected


def test_wrong_shapes_and_options_are_refused(sketchmill, save):
    a, b = save(np.ones((4, 3)), "a.npy"), save(np.ones((5, 2)), "b.npy")
    for arguments, message in [
        (["matmul", a, b], f"{a} is 4 x 3 and {b} is 5 x 2"),
        (["matmul", a, a], "add --transpose-a"),
        (["matmul", a, b, "--output", a], "both read and written"),
        (["matmul", a, b, "--samples", 5, "--epsilon", 0.1], "give one"),
        (["matmul", a, b, "--epsilon", 0], "--epsilon is 0"),
        (["svd", a, "-k", 4], "at most 3"),
        (["lstsq", a, b], "a row for each observation"),
    ]:
        assert message in sketchmill(*arguments, exit_code=2).stderr


@pytest.mark.parametrize("kind", ["npy", "npz"])
@pytest.mark.parametrize(
    ("shape", "samples"), [((2000, 40), 500), ((700, 600), 50), ((700, 520), 10**5)]
)
@pytest.mark.parametrize("is_wide", [False, True])
def test_svd_is_near_the_best_and_knows_its_residual(
    sketchmill, save, tmp_path, kind, shape, samples, is_wide
):
    a, u, v = heavy_tailed(*shape), tmp_path / "u.npy", tmp_path / "v.npy"
    a = a.T if is_wide else a
    summary, *rows = sketchmill(
        "svd", save(a, f"a.{kind}"), "-k", 3, "--samples", samples, "--left", u, "--right", v,
        "--split-size", "2M",
    ).rows()  # fmt: skip
    u, values, v = np.load(u), [row["value"] for row in rows], np.load(v)
    truth = np.linalg.svd(a, compute_uv=False)
    assert values == pytest.approx(truth[:3], rel=0.03)
    assert u.T @ u == pytest.approx(np.eye(3), abs=1e-9)
    assert v.T @ v == pytest.approx(np.eye(3), abs=1e-9)
    assert summary["residual"] == pytest.approx(norm(a - u * values @ v.T))
    assert summary["residual"] <= 1.1 * norm(truth[3:])


@pytest.mark.parametrize("kind", ["npy", "npz"])
def test_lstsq_is_near_the_best_and_knows_its_residual(sketchmill, save, monkeypatch, kind):
    monkeypatch.setattr("sketchmill.algorithms.matrices.regression._DENSE_VALUES", 0)
    a = heavy_tailed(5000, 6) * [1, 1, 1, 1, 1, 1e-14]
    b = a @ [1, 2, 3, 4, 5, 6e14] + np.random.default_rng(2).normal(0, 0.1, 5000)
    done = sketchmill("lstsq", save(a, f"a.{kind}"), save(b, "b.npy"), "--samples", 2000)
    residual = norm(a @ [row["value"] for row in done.rows("coefficient")] - b)
    assert done.rows()[0]["residual"] == pytest.approx(residual)
    assert residual <= 1.1 * np.sqrt(np.linalg.lstsq(a / norm(a, axis=0), b)[1][0])
    assert "warnings" not in done.document


def test_lstsq_says_when_columns_depend_on_each_other(sketchmill, save):
    done = sketchmill("lstsq", save(np.ones((50, 2)), "a.npy"), save(np.ones(50), "b.npy"))
    assert [row["value"] for row in done.rows("coefficient")] == pytest.approx([0.5, 0.5])
    assert "at most 1 of 2 unknowns" in done.stderr


def test_spark_gives_the_same_bytes(sketchmill, save, tmp_path, spark):
    a, b = save(heavy_tailed(2000, 9), "a.npz"), tmp_path / "b.csv"
    np.savetxt(b, heavy_tailed(2000, 4, 2))
    (scratch := tmp_path / "scratch").mkdir()
    for *command, split_size in (
        ["matmul", a, b, "--transpose-a", "--output", "100K"],
        ["matmul", a, b, "--transpose-a", "--exact", "--output", "1M"],
        ["svd", b, "--left", "2500"],  # This makes more than 32 tasks, so executors merge too.
    ):
        found = []
        for engine in ("inline", "spark"):
            more = "--engine", engine, "--split-size", split_size, "--scratch", scratch
            document = sketchmill(*command, output := tmp_path / f"{engine}.npz", *more).document
            found.append((document, output.read_bytes()))
        assert found[0] == found[1]
    assert not list(scratch.iterdir())


def test_a_repeated_task_replaces_its_part_and_unshared_storage_is_refused(tmp_path):
    with ExitStack() as cleanup:
        parts = PartFolder.inside(str(tmp_path), cleanup).folder("a")
        for number in (10, 9, 10):
            with parts.open_part(number) as file:
                file.write(b"%d" % number)
        with parts.open_part(9):  # An attempt that is still under way.
            assert [part.read() for part in parts.streams()] == [b"9", b"10"]
    with pytest.raises(UsageError, match="all of them share"):
        parts.open_part(0)
