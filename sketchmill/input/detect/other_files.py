"""This module recognizes an application's log among the access logs of a folder."""

from collections.abc import Iterable, Iterator, Mapping

from sketchmill.input.batch import ColumnSpec
from sketchmill.input.detect.late_requests import can_reopen
from sketchmill.input.detect.vocabulary import LEVEL_FIELDS, REQUEST_FIELDS
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.layout import Field
from sketchmill.input.scan_stats import ScanStats

_MAX_SEARCHED_RECORDS = 500_000


def has_no_requests(
    opened: TextFile, fields: Mapping[ColumnSpec, Field | None], stats: ScanStats
) -> bool:
    """Return whether only fields of requests are wanted from a log of messages that has none.

    JSON and logfmt may have any field in any record, so the whole file is searched. If it is too
    long for that, the result is False, and `stats` gets a notice.
    """
    schema = opened.schema
    if opened.file.named or schema.has_requests or not schema.has_dynamic_fields:
        return False
    named = ((spec.field, field) for spec, field in fields.items())
    wanted = {name: field for name, field in underived(named) if name not in ("", "time")}
    if not wanted or wanted.keys() - REQUEST_FIELDS or any(map(schema.has_sampled_field, wanted)):
        return False
    if not any(map(schema.has_sampled_field, LEVEL_FIELDS)):
        return False
    raw_names = [name for field in wanted.values() if field for name in field.sources]
    searched = 0
    if can_reopen(opened.source) or (opened.file.member and opened.source.head_is_whole_file):
        whole = Split.whole(opened.file._replace(first=0))
        for block in opened.blocks(whole, raw_names, ScanStats()):
            if any(block.values[name].present.any() for name in raw_names):
                return False
            if (searched := searched + len(block.error_codes)) > _MAX_SEARCHED_RECORDS:
                break
        else:
            return True
    notice = "the first records are messages without a request, and are counted all the same"
    stats.notices.setdefault(notice, opened.file.name)
    return False


def underived(fields: Iterable[tuple[str, Field | None]]) -> Iterator[tuple[str, Field | None]]:
    """Yield the named fields, with each derived one replaced by its inputs."""
    for name, field in fields:
        if field and field.derivation:
            yield from underived(field.derivation.required_inputs)
        else:
            yield name, field
