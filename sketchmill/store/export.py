"""This module converts a store's distinct counts to the bytes of Apache DataSketches."""

from sketchmill.aggregate.partial import mark_partial
from sketchmill.errors import UsageError
from sketchmill.store.definition import measure_param
from sketchmill.store.query import Query
from sketchmill.store.snapshot import ALL_TIME
from sketchmill.writers.document import Document, Row

_COLUMNS = ("measure", "field", "method", "window", "group", "records", "sketch")


def export(query: Query, window: str | None) -> Document:
    """Return a row for each HyperLogLog or Theta sketch, in each window and group of a query."""
    query = query.only(lambda each: each.method in ("hll", "theta"))
    if not query.aggregators:
        raise UsageError(
            f"{query.stores.name} has no hll or theta sketch; "
            f"fill a store with {measure_param('distinct', 'FIELD')}"
        )
    group_by, groups = query.groups(window)
    groups = groups.in_order()
    rows: list[Row] = []
    for index, aggregator in enumerate(query.aggregators.values()):
        own = groups.only([index]).where(~groups.lacks(index))
        cells = zip(*group_by.describe(own.keys).to_lists(), own.measured(0).tolist(), strict=True)
        for sketch, (label, group, records) in zip(own.sketches[0], cells, strict=True):
            try:
                data = sketch.to_datasketches()
            except ValueError as error:
                raise UsageError(f"{query.stores.name}: {error}") from error
            head = aggregator.name, aggregator.field, aggregator.method, label, group
            rows.append(dict(zip(_COLUMNS, (*head, records, data), strict=True)))
    document = Document(rows, columns=_COLUMNS)
    mark_partial(document, group_by.window, set(query.times).difference(ALL_TIME))
    return query.with_counters(document)
