"""This module turns the members of connected components into the rows of clusters."""

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketchmill.algorithms.similar.channels import batch_of, integers, run_starts
from sketchmill.algorithms.similar.components import label_components
from sketchmill.algorithms.similar.signing import CORPUS

MEMBERS = pa.schema(
    {
        "node": pa.int64(),
        "other": pa.int64(),
        "number": pa.int64(),
        "id": pa.large_string(),
        "words": pa.int64(),
        "file": pa.large_string(),
    }
)
"""A member is an edge of a `Graph` that carries a document. A document may be on several edges."""
CLUSTERS = pa.schema(
    {
        "cluster": pa.large_string(),
        "size": pa.int64(),
        "id": pa.large_string(),
        "keep": pa.bool_(),
        "file": pa.large_string(),
        "kept": pa.large_string(),
        "kept_file": pa.large_string(),
        "kept_in_corpus": pa.bool_(),
        "number": pa.int64(),
    }
)
"""The rows of clusters, and those of removed documents, each have some of these columns."""

_KEPT_FIRST = [
    ("label", "ascending"),
    ("in_corpus", "descending"),
    ("words", "descending"),
    ("id", "ascending"),
    ("number", "ascending"),
]


def cluster_rows(members: pa.RecordBatch) -> pa.RecordBatch:
    """Return a row for each document of some whole components.

    A component has a row for at most one document of the corpus, which is then the one to keep.
    """
    labelled = members.append_column("label", to_arrow(label_components(members)))
    numbers = integers(members, "number")
    labelled = labelled.append_column("in_corpus", to_arrow(numbers >= CORPUS))
    distinct = np.unique(numbers, return_index=True)[1]
    documents = labelled.take(to_arrow(distinct)).sort_by(_KEPT_FIRST)
    labels, is_listed = integers(documents, "label"), integers(documents, "number") < CORPUS
    firsts = run_starts(labels)
    is_listed[firsts] = np.isin(labels[firsts], labels[is_listed])
    documents = documents.filter(to_arrow(is_listed))
    starts = run_starts(labels[is_listed])
    sizes = np.diff(starts, append=len(documents))
    kept = documents.take(to_arrow(starts.repeat(sizes)))
    is_kept = starts.repeat(sizes) == np.arange(len(kept))
    own = kept["id"], sizes.repeat(sizes), documents["id"], is_kept, documents["file"]
    of_kept = kept["id"], kept["file"], kept["in_corpus"]
    return batch_of(CLUSTERS, *own, *of_kept, documents["number"])
