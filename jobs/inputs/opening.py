"""Open a file as what its content shows it to be."""

import pyarrow as pa

from jobs.errors import cause_of
from jobs.inputs.blocks import OpenFile
from jobs.inputs.detection import NotRecordsError, columnar_format, detect
from jobs.inputs.listing import InputFile
from jobs.inputs.options import ReadOptions
from jobs.inputs.report import Report
from jobs.inputs.source import Source
from jobs.inputs.tables import OrcTable, ParquetTable
from jobs.inputs.text_file import TextFile


def open_file(file: InputFile, options: ReadOptions, report: Report) -> OpenFile | None:
    """None for a file with no records; the report says if it was damaged or skipped."""
    try:
        source = Source(file, options.encoding)
        if name := file.size and columnar_format(source, options):
            return ParquetTable(file) if name == "parquet" else OrcTable(file)
    except (OSError, pa.ArrowException) as error:
        report.damaged[file.name] = cause_of(error)
        return None
    return open_text(source, options, report)


def open_text(source: Source, options: ReadOptions, report: Report) -> TextFile | None:
    try:
        layout = detect(source, options)
    except NotRecordsError as refusal:
        if source.file.named and not source.damage:
            raise
        layout = None
        if not source.damage:
            report.skipped[source.file.name] = str(refusal)
    if layout is None and source.damage:
        report.damaged[source.file.name] = source.damage
    return TextFile(source, layout) if layout else None
