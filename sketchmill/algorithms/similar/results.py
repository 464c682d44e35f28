"""This module runs the last stage of a search, and puts its rows in order."""

import functools
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import pyarrow as pa

from sketchmill.algorithms.ordering import OrderedRows, Ordering, order_exchange
from sketchmill.algorithms.similar.channels import coalesced
from sketchmill.algorithms.similar.stages import LastStage, RowsOf
from sketchmill.engines.base import Block, Engine, Received
from sketchmill.engines.blocks import pack_batch
from sketchmill.engines.inline import InlineEngine
from sketchmill.errors import UsageError, param

# The driver orders this much in less time than Spark takes for another stage.
_DRIVER_BYTES = 16 << 20
_BLOCK_ROWS = 1 << 13


class _TaskRows(NamedTuple):
    row_count: int
    batches: list[pa.RecordBatch] | None
    """The rows of a task that has few of them."""


def ordered_rows(
    engine: Engine,
    stage: LastStage | None,
    ordering: Ordering,
    max_rows: int | None,
    cleanup: ExitStack,
) -> OrderedRows[Any]:
    """Run the last stage, if there is one, and order its rows. Refuse more than `max_rows`.

    The rows keep only the columns that the ordering has.
    """
    batches: list[pa.RecordBatch] = []
    if stage is not None:
        rows_of = functools.partial(_selected, stage.rows_of, ordering.schema.names)
        send = functools.partial(_send, rows_of, stage.task_count, max_rows)
        sent = engine.exchange(send, stage.tasks)
        found = sent.results()
        _check_count(sum(each.row_count for each in found), max_rows)
        if any(each.batches is None for each in found):
            return order_exchange(engine, sent, range(stage.task_count), ordering)
        batches = [batch for each in found for batch in each.batches or ()]
    driver = InlineEngine(cleanup)
    return OrderedRows(driver, driver.tasks([batches]), iter, ordering)


def _selected(
    rows_of: RowsOf, columns: list[str], blocks: Iterator[Received]
) -> Iterator[pa.RecordBatch]:
    return (batch.select(columns) for batch in rows_of(blocks))


def _send(
    rows_of: RowsOf, keys: int, max_rows: int | None, number: int, blocks: Iterator[Received]
) -> Generator[Block, None, _TaskRows]:
    count, size, key = 0, 0, number
    few: list[pa.RecordBatch] | None = []
    for batch in coalesced(rows_of(blocks)):
        count, size = count + len(batch), size + batch.nbytes
        _check_count(count, max_rows)
        few = None if few is None or size > _DRIVER_BYTES // keys else [*few, batch]
        # The copies of one page may give most of the pairs, so a task uses all the keys in turn.
        for start in range(0, len(batch), _BLOCK_ROWS):
            key = (key + 1) % keys
            yield Block(key, pack_batch(batch.slice(start, _BLOCK_ROWS)))
    return _TaskRows(count, few)


def _check_count(count: int, max_rows: int | None) -> None:
    if max_rows is not None and count > max_rows:
        raise UsageError(
            f"the result has more than {max_rows:,} rows; write them to a .csv, .jsonl, .json or "
            f".parquet file with {param('output')}, or for many copies of a page ask for "
            f"{param('clusters', True)}"
        )
