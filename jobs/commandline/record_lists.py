"""An option that names a file for a list of records, beside the results."""

import os

import pyarrow as pa

from jobs.commandline.options import Scanning, Showing
from jobs.engine.dataset import Dataset, FileDataset
from jobs.errors import RefusalError
from jobs.inputs.parts import Parts
from jobs.outputs.files import check_writable
from jobs.outputs.record_lists import RECORD_ENDINGS, RecordList, check_distinct


def check_list(option: str, location: str | None, scanning: Scanning, showing: Showing) -> None:
    if location is None:
        return
    if not location.lower().endswith(RECORD_ENDINGS):
        raise RefusalError(
            f"{option} {location}: its ending names its kind; use {', '.join(RECORD_ENDINGS)}"
        )
    check_writable(option, location)
    check_distinct([location, scanning.rejects, showing.output])


def open_list(dataset: Dataset, location: str | None, schema: pa.Schema) -> RecordList | None:
    if location is None:
        return None
    files = dataset.files if isinstance(dataset, FileDataset) else ()
    if os.path.realpath(location) in (os.path.realpath(file.location) for file in files):
        raise RefusalError(f"{location} is both read and written; write it somewhere else")
    parts = Parts.beside(location, dataset.runtime.cleanup)
    return RecordList(location, schema, parts)
