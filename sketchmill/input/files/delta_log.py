"""This module asks `deltalake` which files and rows of a Delta table are live."""

import re
import zlib
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from sketchmill.errors import UsageError, cause_of, param
from sketchmill.storage.delta_tables import DeltaLocation
from sketchmill.storage.origins import TablePart

# Under these features of the protocol, a data file still means what its Parquet schema says.
_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}


def live_parts(root: str) -> dict[str, TablePart]:
    """Return the data files of a table's latest version by their location, or raise UsageError."""
    location = DeltaLocation(root)
    try:
        table = DeltaTable(**location.arguments())
        _check_protocol(root, table)
        actions = pa.RecordBatchReader.from_stream(table.get_add_actions(flatten=False)).read_all()
        paths = [unquote(path) for path in actions["path"].to_pylist()]
        if any(re.match(r"/|\w+:/", path) or ".." in path.split("/") for path in paths):
            raise _unsupported(root, "files in other folders, as a shallow clone has")
        masks = dict(_row_masks(root, table, paths))
    except (DeltaError, OSError, ValueError) as error:
        raise UsageError(
            f"{root} is a Delta table whose log cannot be read ({cause_of(error)}); "
            "restore its _delta_log, or check the permissions"
        ) from error
    columns = {
        name: _as_texts(actions["partition"].combine_chunks().field(name))
        for name in (table.metadata().partition_columns if paths else ())
    }
    return {
        f"{root}/{path}": TablePart(
            root, tuple((name, texts[row]) for name, texts in columns.items()), masks.get(path)
        )
        for row, path in enumerate(paths)
    }


def _check_protocol(root: str, table: DeltaTable) -> None:
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise _unsupported(root, "column mapping")
    if unknown := set(table.protocol().reader_features or ()) - _READER_FEATURES:
        raise _unsupported(root, f"the feature {min(unknown)}")


def _unsupported(root: str, what: str) -> UsageError:
    return UsageError(
        f"{root} is a Delta table with {what}, which is not supported; read it through Spark's "
        f"catalog with {param('table')}, or export it to plain Parquet"
    )


def _row_masks(root: str, table: DeltaTable, paths: list[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the path and the compressed bits of each file that has a deletion vector."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return
    known = set(paths)
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, mask in zip(batch["filepath"], batch["selection_vector"], strict=True):
            # The URI may name the table's folder in another way, through a link for example.
            parts = unquote(uri.as_py()).split("/")
            endings = ("/".join(parts[start:]) for start in range(len(parts)))
            if (path := next((each for each in endings if each in known), None)) is None:
                raise _unsupported(root, f"a deletion vector for the unknown file {uri}")
            deleted = ~mask.values.to_numpy(zero_copy_only=False)
            # Rows beyond the mask are live, and so are those that pad its last byte.
            yield path, zlib.compress((~np.packbits(deleted)).tobytes())


def _as_texts(values: Any) -> list[str]:
    """Return partition values as a folder's name has them, with an empty text for null."""
    texts = [text or "" for text in values.cast(pa.string()).to_pylist()]
    if pa.types.is_timestamp(values.type):
        return [text.replace(".000000", "") for text in texts]
    return texts
