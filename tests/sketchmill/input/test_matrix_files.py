"""Each matrix format is read by rows and by columns, and compared with what was written."""

import gzip
import io
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
from scipy import sparse

RANDOM = np.random.default_rng(1)
WIDE = RANDOM.standard_normal((7, 12)) * (RANDOM.random((7, 12)) < 0.6)
SQUARE = WIDE @ WIDE.T
SKEW = np.tril(SQUARE, -1) - np.tril(SQUARE, -1).T
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def check(sketchmill, tmp_path):
    """The file times the identity must be the matrix, and so must its transpose."""

    def read_back(path, matrix, *options):
        for expected, more in ((matrix, []), (matrix.T, ["--transpose-a"])):
            identity, output = tmp_path / "identity.npy", tmp_path / "product.npy"
            np.save(identity, np.eye(expected.shape[1]))
            for size in ("32M", "300"):
                arguments = [*more, *options, "--split-size", size, "--output", output]
                done = sketchmill("matmul", path, identity, "--exact", *arguments)
                assert np.load(output).tolist() == expected.tolist()
        return done

    return read_back


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        (WIDE, "general"),
        (WIDE.round().astype(int), "general"),
        (SQUARE, "symmetric"),
        (SKEW, "skew-symmetric"),
    ],
)
def test_matrix_market(check, tmp_path, form, matrix, symmetry):
    scipy.io.mmwrite(path := tmp_path / "a.mtx", form(matrix), "a comment", symmetry=symmetry)
    [first, _] = check(path, matrix).input["matrices"]
    assert first["sparse"] == (form is sparse.coo_array)


def test_a_compressed_pattern_with_a_repeated_entry(check, write):
    text = "%%matrixmarket MATRIX coordinate pattern symmetric\r\n"
    text += "%\r\n\r\n 3 3 3\r\n2 1\r\n3\t3\r\n2  1"
    path = write(gzip.compress(text.encode()), "a.mtx.gz")
    check(path, np.array([[0, 2, 0], [2, 0, 0], [0, 0, 1]]))


@pytest.mark.parametrize("kind", ["<f8", ">f4", "i2", "?"])
@pytest.mark.parametrize("order", "CF")
def test_numpy(check, tmp_path, kind, order):
    np.save(path := tmp_path / "a.npy", matrix := (10 * WIDE).astype(kind, order))
    check(path, matrix.astype(float))


@pytest.mark.parametrize("storage", ["csr", "csc", "coo", "dia", "bsr"])
def test_scipy(check, tmp_path, monkeypatch, storage):
    monkeypatch.setattr("sketchmill.input.matrices.numpy_files.BATCH_VALUES", 5)
    matrix = sparse.csr_array(WIDE[:6])
    stored = matrix.tobsr((2, 3)) if storage == "bsr" else matrix.asformat(storage)
    sparse.save_npz(path := tmp_path / "a.npz", stored)
    check(path, WIDE[:6])


def test_parquet_in_columns_in_lists_and_in_parts(check, tmp_path):
    path = tmp_path / "a.parquet"
    pd.DataFrame(WIDE, index=list(range(14, 0, -2))).add_prefix("x").to_parquet(
        path, row_group_size=2
    )
    check(path, WIDE)
    (folder := tmp_path / "parts").mkdir()
    for number, rows in zip((9, 10, 11), (WIDE[:3], WIDE[:0], WIDE[3:]), strict=True):
        column = pa.array(rows.tolist(), pa.list_(pa.float64()))
        pyarrow.parquet.write_table(pa.table({"row": column}), folder / f"part-{number}")
    check(folder, WIDE)


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
def test_what_savetxt_writes(check, tmp_path, separator):
    np.savetxt(path := tmp_path / "a.txt", WIDE, delimiter=separator, header="made in 2026")
    check(path, WIDE)


@pytest.mark.parametrize(
    "content",
    [
        "1990,2000\n1234.5,-4",
        "Sales of 2026\n\na,b,,\n1990,2000,,\n,,,\n1234.5,-4,,\n",
        "sep=;\r\na;b\r\n1990;2000\r\n1.234,5;-4\r\n",
        '"1990","2000"\r"1,234.5", "-4"\r',
        ",a,b\n7,1990,2000\nx,1234.5,-4\n",
        "a\tb\n1990\t2000\n1234,5\t-4\n".encode("utf-16"),
    ],
)
def test_what_people_write(check, write, content):
    check(write(content, "a.csv"), np.array([[1990, 2000], [1234.5, -4]]))


def test_an_option_resolves_an_ambiguity(check, write):
    check(write("0,1\n2.5,3\n", "a.csv"), np.array([[2.5, 3]]), "--header-line", 1)
    check(write("0,1\n2.5,3\n", "a.csv"), np.array([[0, 1], [2.5, 3]]), "--header-line", 0)
    check(write("1,234;5\n", "a.csv"), np.array([[1.234, 5]]), "--decimal", ",")
    check(write("x\n1,5\n2,5\n", "a.csv"), np.array([[1.5], [2.5]]), "--decimal", ",")


def test_a_matrix_and_its_scratch_files_in_a_bucket(check, bucket):
    bucket.put("a.npy", saved(np.asfortranarray(WIDE)))
    check(f"{bucket.uri}/a.npy", WIDE)
    bucket.put("a.mtx", f"{BANNER}2 2 2\n1 2 5\n2 1 7\n".encode())
    check(f"{bucket.uri}/a.mtx", np.array([[0, 5], [7, 0]]), "--scratch", f"{bucket.uri}/scratch")


def saved(array, save=np.save):
    save(data := io.BytesIO(), array)
    return data.getvalue()


def parquet(**columns):
    pyarrow.parquet.write_table(pa.table(columns), data := io.BytesIO())
    return data.getvalue()


def with_a_lost_page():
    """Return Parquet whose only page is of an unknown kind, which Arrow skips."""
    pyarrow.parquet.write_table(
        pa.table({"x": [1.0, 2.0]}), data := io.BytesIO(), use_dictionary=False
    )
    damaged = bytearray(data.getvalue())
    damaged[pyarrow.parquet.read_metadata(data).row_group(0).column(0).data_page_offset + 1] ^= 16
    return bytes(damaged)


def zipped(matrix):
    return saved(sparse.csr_array(matrix), sparse.save_npz)


BAD_FILES = {
    'line 1: "#DIV/0!" in cell 1 is NaN': "#DIV/0!,2\n3,4\n",
    'line 2: "#N/A" in cell 1 is NaN': "1,2\n#N/A,4\n",
    "3 headings but 2 values": "a,b,c\n1,2,\n",
    'line 1: "nan" in cell 2 is NaN': "1,nan\n3,4\n",
    'line 2: "" in cell 1 is NaN or missing': "1,2\n,4\n",
    '"1+2j" in cell 1 is complex': "1+2j,3\n",
    "line 2: expected 2 values, found 3": "1,2\n3,4,5\n",
    'line 3: "Total" in cell 1 is not a number': "a,b\n1,2\nTotal,2\n",
    "may be a header or a row": "0,1,2\n0.5,1,2\n",
    "decimal mark or a thousands separator": "1,234;5\n",
    "may be one value or two": "x\n1,5\n2,5\n",
    "like a list of entries": "row,col,value\n1,1,5\n",
    "has no line of numbers": "",
    "is damaged: its gzip data ends early": gzip.compress(b"1,2\n" * 99)[:-9],
    "is complex, and only real": BANNER.replace("real", "complex") + "1 1 1\n1 1 2 3\n",
    'line 3: "inf" in cell 3 is infinite': BANNER + "1 1 1\n1 1 inf\n",
    "has no entry (0, 1)": BANNER + "2 2 1\n0 1 5\n",
    "has 1 entries, but its header promises 2": BANNER + "2 2 2\n1 1 5\n",
    "has 3 values, but its header promises 4": BANNER.replace("coordinate", "array")
    + "2 2\n1\n2\n3",
    "both sides of its diagonal": BANNER.replace("general", "symmetric") + "2 2 2\n1 2 5\n2 1 5\n",
    "zeros on its diagonal": BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 5\n",
    "for its sizes": BANNER + "2 2\n",
    "row 2, column 3 (from 1) is NaN": saved(np.array([[1, 2, 3], [4, 5, np.nan]])),
    "row 1, column 2 (from 1) is infinite": zipped([[0, np.inf], [1, 0]]),
    "too large to square": saved(np.array([[1e200]])),
    "too small to square": saved(np.array([[1e-200]])),
    "is complex": saved(np.array([[1j]])),
    "never unpickled": saved(np.array([[None]])),
    "is not Matrix Market": pickle.dumps(WIDE),
    "reshape it to two dimensions": saved(np.ones((2, 2, 2))),
    "but it has": saved(WIDE)[:-8],
    "but not a sparse matrix": saved(WIDE, np.savez),
    "is damaged": zipped(WIDE)[:-30],
    'the column "name" holds string': parquet(name=["a"], x=[1.0]),
    "gave 0 rows, but the footer counts 2": with_a_lost_page(),
    "are not all 2 long": parquet(x=[[1, 2], [3]]),
    "row 2, column 1 (from 1) is NaN or missing": parquet(x=[1, None]),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_is_refused_by_name(sketchmill, write, tmp_path, message):
    path, output = write(BAD_FILES[message], "matrix"), tmp_path / "c.npy"
    done = sketchmill("matmul", path, path, "--transpose-a", "--output", output, exit_code=2)
    assert str(path) in done.stderr
    assert message in done.stderr
    assert not output.exists()
