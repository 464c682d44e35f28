"""This module tells the caller of an ingest what was saved, and which files are still owed."""

from typing import Any

import numpy as np

from sketchmill.aggregate.groups import Groups
from sketchmill.job import Job
from sketchmill.store.increment import Increment
from sketchmill.store.ledger.owing import owed_warnings
from sketchmill.store.snapshot import Snapshot
from sketchmill.writers.document import Document


def add_counters(job: Job, document: Document, increment: Increment) -> None:
    """Add the counters and warnings of an increment to its document, with the owed files."""
    job.counted_scan, stats = increment.scan, increment.scan.stats
    stats.skipped |= {each.name: each.reason for each in increment.owed if each.kind == "skipped"}
    job.add_counters(document)
    document.input["damaged"] = sorted(
        each.name for each in increment.owed if each.kind == "damaged"
    )
    document.input["owed"] = sorted(each.name for each in increment.owed)
    document.warnings += [*increment.warnings, *owed_warnings(increment.owed)]
    document.is_complete &= increment.is_complete


def describe_saved(snapshot: Snapshot, groups: Groups) -> dict[str, Any]:
    """Return the `saved` counters of a result, for the groups that its run has added."""
    window = snapshot.window
    starts = np.unique(groups.keys.windows).tolist() if window else []
    return {
        "records": groups.records,
        "windows": len(starts),
        "from": window.label(min(starts)) if window and starts else None,
        "to": window.label(window.after(max(starts))) if window and starts else None,
    }
