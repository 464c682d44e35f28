"""This module describes a store: its definition, range, size, last run and owed files."""

from collections.abc import Iterator, Sequence

from sketchmill.errors import JobError
from sketchmill.input.values.calendar import SECOND
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.store.definition import describe, short_name
from sketchmill.store.ledger.owed import owed_files
from sketchmill.store.ranges import ALL_TIME, future_warnings
from sketchmill.store.snapshot import Snapshot
from sketchmill.writers.document import Document, Row


def inspect(snapshots: Sequence[Snapshot]) -> Document:
    """Return the rows that describe each of some stores."""
    rows: list[Row] = []
    document = Document(rows, future_warnings(*snapshots), ("measure",), has_read_input=False)
    for snapshot in snapshots:
        try:
            records = sum(snapshot.records_by_period(*ALL_TIME).values())
        except JobError as error:  # The rest of the description is most useful just then.
            records, document.is_complete = None, False
            document.warnings.append(str(error))
        rows += _rows_of(snapshot, records)
    return document


def _rows_of(snapshot: Snapshot, records: int | None) -> Iterator[Row]:
    state, definition, window = snapshot.state, snapshot.definition, snapshot.window
    zone, span, last_run = parse_zone(definition.timezone), state.span, state.last_run

    def label(time: int | None) -> str | None:
        return None if time is None else to_datetime(time - time % SECOND, zone).isoformat()

    yield {
        "measure": "store",
        "location": snapshot.name,
        "format_version": state.format_version,
        "window_length": definition.window,
        "timezone": definition.timezone,
        "by": list(definition.by) or None,
        "where": list(definition.where) or None,
        "from": definition.from_,
        "to": definition.to,
        "time_field": definition.time_field,
        **{
            name: value if isinstance(value, str) else list(value)
            for name, value in definition.derived_settings.items()
        },
        "format_options": state.format_options,
        "start": label(span[0] if span else None),
        "end": label(window.after(span[1]) if window and span else None),
        "dropped_before": label(state.horizon),
        "records": records,
        "files": len(snapshot.table.files),
        "bytes": sum(file.size for file in snapshot.table.files),
        "last_run": label(last_run.time if last_run else None),
        "last_run_records": last_run.records if last_run else None,
        "owed_files": len(owed := owed_files(snapshot.table)),
    }
    for position, aggregator in enumerate(definition.aggregators):
        addition = state.additions.get(position)
        yield {
            "measure": "stored",
            "name": short_name(aggregator),
            "definition": describe(aggregator),
            "added_later": addition is not None,
            "complete_from": label(addition.since if addition else None),
        }
    for each in owed:
        yield {
            "measure": "owed",
            "file": each.name,
            "source": each.source_name,
            "kind": each.kind,
            "reason": each.reason,
        }
