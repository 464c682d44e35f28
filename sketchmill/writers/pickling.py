"""A Result is pickled as built-in types alone, so that its pickle names no private class.

The keys of this state are a format that later releases must read. So are the field names of
Overview and Presentation, which it contains: a change to them needs a new version here. Version 2
added fields to Overview, so a state without an overview still has version 1.
"""

import dataclasses
from typing import Any

from sketchmill.errors import UsageError, param
from sketchmill.writers.document import Document, GroupOrder, Overview
from sketchmill.writers.presentation import Chart, Figure, Presentation

_VERSION = 2
_NESTED_TYPES = {"headline": Figure, "group_figure": Figure, "chart": Chart}


def document_to_state(document: Document) -> dict[str, Any]:
    """Return a document as built-in types.

    The function that finds the overview is left out, because it holds the input and perhaps a
    Spark session. An overview that it has found already is kept.
    """
    overview = document.loaded_overview
    return {
        "version": 1 if overview is None else _VERSION,
        "rows": list(document.rows),
        "columns": document.columns,
        "input": document.input,
        "warnings": document.warnings,
        "alerts": document.alerts,
        "written": document.written,
        "complete": document.is_complete,
        "has_read_input": document.has_read_input,
        "presentations": {
            key: dataclasses.asdict(each) for key, each in document.presentations.items()
        },
        "group_order": document.group_order and tuple(document.group_order),
        "groups_overlap": document.groups_overlap,
        "needs_overview": document.overview is not None,
        "overview": None if overview is None else vars(overview),
    }


def document_from_state(state: dict[str, Any]) -> Document:
    """Return the document of a state. If it lost its overview, it refuses to write a report."""
    if state["version"] > _VERSION:
        raise UsageError("this result was pickled by a later sketchmill; upgrade to open it")
    document = Document(
        rows=state["rows"],
        columns=state["columns"],
        input=state["input"],
        warnings=state["warnings"],
        alerts=state["alerts"],
        written=state["written"],
        is_complete=state["complete"],
        has_read_input=state["has_read_input"],
        presentations={key: _presentation(each) for key, each in state["presentations"].items()},
        group_order=GroupOrder(*order) if (order := state.get("group_order")) else None,
        groups_overlap=state.get("groups_overlap", False),
        overview=_refuse_report if state["needs_overview"] else None,
    )
    if state["overview"] is not None:
        document.loaded_overview = Overview(**state["overview"])
    return document


def _presentation(fields: dict[str, Any]) -> Presentation:
    nested = {name: kind(**fields[name]) for name, kind in _NESTED_TYPES.items() if fields[name]}
    return Presentation(**fields | nested)


def _refuse_report() -> Overview:
    raise UsageError(
        "an HTML report needs the input, which a pickled result does not keep; write a report "
        f"before pickling the result, or run the job again with {param('output', 'report.html')}"
    )
