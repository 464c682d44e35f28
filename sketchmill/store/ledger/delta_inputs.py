"""A Delta table rewrites counted rows into new files, which their bytes alone do not reveal."""

from collections.abc import Sequence

from sketchmill.storage.listing import InputFile
from sketchmill.store.ledger.ledger import FileState, Ledger
from sketchmill.store.ledger.matching import Match


def with_table_rewrites(
    matches: Sequence[Match], ledger: Ledger, listed: Sequence[InputFile]
) -> list[Match]:
    """Mark the new files of a Delta table as rewritten, if the table has dropped a counted file.

    The ledger forgets the dropped files, so that files which are added later count as new again.
    """
    tables = [None if match.counted else _table_of(match) for match in matches]
    rewritten = set()
    for table in sorted(set(filter(None, tables))):
        for state in _dropped(table, ledger, listed):
            ledger.put_state(state._replace(content_key=None))
            rewritten.add(table)
    return [
        match._replace(is_rewritten=True) if table in rewritten else match
        for match, table in zip(matches, tables, strict=True)
    ]


def _table_of(match: Match) -> str | None:
    part = match.examined.file.table_part
    return part.table if part else None


def _dropped(table: str, ledger: Ledger, listed: Sequence[InputFile]) -> list[FileState]:
    present = {file.location for file in listed}
    absent = [
        state
        for state in ledger.states()
        if state.content_key
        and state.location.startswith(f"{table}/")
        and state.location not in present
    ]
    if not absent:
        return []
    # The input may be only a part of the table.
    from sketchmill.input.files.delta_log import live_parts

    live = live_parts(table)
    return [state for state in absent if state.location not in live]
