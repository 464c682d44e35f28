"""This module finds the live files and rows of a Delta table, and the commits that made them."""

import json
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from sketchmill.errors import UsageError, cause_of, param
from sketchmill.storage.delta_tables import DeltaLocation
from sketchmill.storage.filesystems import open_bytes
from sketchmill.storage.listing import TablePart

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


class Change(NamedTuple):
    """A Change is a set of data files that one commit put in the place of others, or of none."""

    version: int
    removed: set[str]
    added: set[str]
    has_new_rows: bool
    """This is false if the added files hold only rows of the removed ones, as after OPTIMIZE."""
    deletes_rows: bool
    """This is true if rows were deleted, and none added."""


def live_parts(root: str, version: int | None = None) -> dict[str, TablePart]:
    """Return the data files of a version, by default the latest, by their location."""
    with _reading_log(root):
        location = DeltaLocation(root)
        table = DeltaTable(version=version, **location.arguments())
        _check_protocol(root, table)
        actions = pa.RecordBatchReader.from_stream(table.get_add_actions(flatten=False)).read_all()
        paths = [unquote(path) for path in actions["path"].to_pylist()]
        if any(re.match(r"/|\w+:/", path) or ".." in path.split("/") for path in paths):
            raise _unsupported(root, "files in other folders, as a shallow clone has")
        masks = dict(_row_masks(root, table, paths))
        instants = tuple(_instants(json.loads(table.schema().to_json())))
    columns = {
        name: _as_texts(actions["partition"].combine_chunks().field(name))
        for name in (table.metadata().partition_columns if paths else ())
    }
    whole = TablePart(root, instants=instants, version=table.version())
    return {
        f"{root}/{path}": whole._replace(
            partition=tuple((name, texts[row]) for name, texts in columns.items()),
            live_rows=masks.get(path),
        )
        for row, path in enumerate(paths)
    }


def changes(root: str, version: int) -> Iterator[Change]:
    """Yield the changes of a version and of earlier ones, as far back as the log goes."""
    for number in range(version, -1, -1):
        with _reading_log(root):
            try:
                with open_bytes(f"{root}/_delta_log/{number:020}.json") as file:
                    actions = [json.loads(line) for line in file.read().splitlines() if line]
            except FileNotFoundError:
                return
        yield from _changes_of(root, number, actions)


def _changes_of(root: str, version: int, actions: list[dict[str, Any]]) -> Iterable[Change]:
    """Return the change of a commit. One that adds no rows has a change for each partition."""
    files = [(kind, each[kind]) for each in actions for kind in ("add", "remove") if each.get(kind)]
    operations = [(each.get("commitInfo") or {}).get("operation") for each in actions]
    changing = {kind for kind, file in files if file.get("dataChange", True)}
    has_new_rows = "add" in changing and "DELETE" not in operations
    deletes_rows = bool(changing) and not has_new_rows
    # A removal need not say which partition it is in.
    is_divided = not has_new_rows and all(file.get("partitionValues") for _, file in files)
    found: dict[object, Change] = {}
    for kind, file in files:
        key = frozenset(file["partitionValues"].items()) if is_divided else None
        change = found.setdefault(key, Change(version, set(), set(), has_new_rows, deletes_rows))
        location = f"{root}/{unquote(file['path'])}"
        (change.added if kind == "add" else change.removed).add(location)
        if "RESTORE" in operations:  # A restored file comes from an earlier commit.
            change.removed.add(location)
    return found.values()


@contextmanager
def _reading_log(root: str) -> Iterator[None]:
    try:
        yield
    except (DeltaError, OSError, ValueError) as error:
        raise UsageError(
            f"{root} is a Delta table whose log cannot be read ({cause_of(error)}); "
            "restore its _delta_log, or check the permissions"
        ) from error


def _instants(struct: dict[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield the dotted names of the columns of type timestamp, as opposed to timestamp_ntz."""
    for column in struct["fields"]:
        name, kind = prefix + column["name"], column["type"]
        if kind == "timestamp":
            yield name
        elif isinstance(kind, dict) and kind["type"] == "struct":
            yield from _instants(kind, f"{name}.")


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
