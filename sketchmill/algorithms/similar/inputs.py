"""This module opens the input and the corpus, so that each file or each record is a document."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import cast

from sketchmill.algorithms.similar.signing import FirstChannels, Signer, id_of
from sketchmill.algorithms.similar.stages import FirstPass
from sketchmill.classes import dataclass
from sketchmill.engines.blocks import bucket_count
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.batch import RECORD, ColumnSpec, ColumnType
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.input.datasets.opening import is_table, open_dataset, paths_of
from sketchmill.input.request import RecordUnit
from sketchmill.input.scan_stats import ScanStats, input_counters, warnings_of
from sketchmill.job import Job
from sketchmill.options import ScanOptions, Source, check_field
from sketchmill.storage.filesystems import local_path, real_location
from sketchmill.storage.listing import InputFile, check_readable
from sketchmill.writers.document import Document

_RECORD_OPTIONS = ("format", "pattern", "log_format", "where", "from_", "to", "table")
_INPUT_ONLY_OPTIONS = ("where", "from_", "to", "table")


@dataclass(frozen=True)
class DocumentInputs:
    """DocumentInputs are the datasets of a run, with the columns of their texts and ids."""

    dataset: Dataset
    corpus: Dataset | None
    text: ColumnSpec
    id: ColumnSpec | None
    folder: str | None = None
    """If each file is one document, the ids of the input are the paths below this folder."""
    corpus_folder: str | None = None

    @classmethod
    def open(
        cls, job: Job, source: Source, against: Source, field: object, id_field: object
    ) -> "DocumentInputs":
        """Open the input, and the corpus if `against` is not None."""
        text, ids = _columns(is_table(source) or is_table(against), field, id_field, job.options)
        job.use_session_of(against)
        paths = [] if is_table(source) else paths_of(source)  # An iterator is read only once.
        corpus_paths = [] if is_table(against) else _corpus_paths(against)
        dataset, corpus = job.open(source if is_table(source) else paths), None
        if against is not None:
            corpus = _open_corpus(job, corpus_paths or against)
            _check_disjoint(dataset, corpus)
            # Both must run on one engine, and once either has started Spark, the other uses it.
            _ = corpus.engine
        if field is not None:
            return cls(dataset, corpus, text, ids)
        folder = _common_folder(paths, dataset.files)
        corpus_folder = _common_folder([*paths, *corpus_paths], corpus.files) if corpus else None
        dataset = dataset.with_request(unit=RecordUnit.FILE)
        corpus = corpus and corpus.with_request(unit=RecordUnit.FILE)
        return cls(dataset, corpus, text, None, folder, corpus_folder)

    @property
    def names_files(self) -> bool:
        """Whether the documents are records that may come from several files."""
        files = self.dataset.files
        has_several = len(files) > 1 or any(not file.named for file in files)
        return self.text != RECORD and (has_several or self.corpus is not None)

    def id_of(self, query: str) -> str:
        """Return a query as it was given, or as an id if it is the path of a whole document."""
        if self.folder is None:
            return query
        ids = {file.location: id_of(file, self.folder) for file in self.dataset.files}
        if query in ids.values():
            return query
        return ids.get(os.path.abspath(query), ids.get(query, query))

    def channels(self) -> FirstChannels:
        """Return the channels of the first pass, with enough buckets for all the documents."""
        sizes = [each.decompressed_size for each in filter(None, (self.dataset, self.corpus))]
        # A short document has more bytes of band keys than of text. A size of 0 is unknown.
        known = bucket_count(4 * sum(sizes))
        return FirstChannels.with_buckets(known if all(sizes) else max(known, bucket_count(0)))

    def read_corpus(self, signer: Signer) -> tuple[Scan, FirstPass] | tuple[None, None]:
        """Make the first pass over the corpus, if there is one."""
        if self.corpus is None:
            return None, None
        scan, signer = Scan(self.corpus), replace(signer, folder=self.corpus_folder, is_corpus=True)
        return scan, FirstPass.over(scan, signer)

    def warnings(self, empty_count: int, has_query: bool) -> Iterator[str]:
        """Yield the warnings about documents that could not be compared with any other."""
        if empty_count:
            yield (
                f"Found no words in {counted(empty_count, 'document')}; "
                "a document without words resembles no other."
            )
        if self.text != RECORD or has_query or self.dataset.file_count != 1:
            return
        if self.corpus is None or self.corpus.file_count == 1:
            yield (
                "The input is one file, and so one document; to compare its records, name the "
                f"field with their text, such as {param('field', 'line')} for plain lines."
            )

    def add_corpus_counters(
        self, document: Document, stats: ScanStats, max_rejected: float
    ) -> None:
        """Add the counters and warnings of the corpus to a document that has the input's."""
        assert self.corpus is not None
        document.input["against"] = input_counters(stats, self.corpus.file_count, self.corpus.size)
        document.warnings += [f"In the corpus: {warning}" for warning in warnings_of(stats)]
        if not stats.parsed:
            document.warnings.append("The corpus has no documents, so nothing resembles it.")
        if stats.damaged or stats.excess_of_rejected(max_rejected):
            document.is_complete = False
            document.warnings.append(
                "Part of the corpus could not be read, so copies of that part were not found."
            )


def _columns(
    has_table: bool, field: object, id_field: object, options: Mapping[str, object]
) -> tuple[ColumnSpec, ColumnSpec | None]:
    """Return the columns of a document's text and of its id."""
    ids = (
        None if id_field is None else ColumnSpec(check_field("id_field", id_field), ColumnType.TEXT)
    )
    if field is not None:
        return ColumnSpec(check_field("field", field), ColumnType.TEXT), ids
    if has_table:
        raise UsageError(f"each row of a table is a document; name its text with {param('field')}")
    given = {"id_field": ids, "reader": options.get("reader") == "spark"}
    for name, value in (given | {each: options.get(each) for each in _RECORD_OPTIONS}).items():
        if value:
            raise UsageError(
                f"{param(name)} is for records, and without {param('field')} each file is one "
                "document; name the field that has the text"
            )
    return RECORD, None


def _corpus_paths(against: Source) -> list[str]:
    message = f"{param('against')} is {against!r}; give the paths of a corpus, or a table"
    try:
        paths = paths_of(against)
    except UsageError as error:
        raise UsageError(message) from error
    if against is not None and not (paths and all(paths)):
        raise UsageError(message)
    return paths


def _open_corpus(job: Job, against: Source) -> Dataset:
    unused = (*_INPUT_ONLY_OPTIONS, "exclude") if is_table(against) else _INPUT_ONLY_OPTIONS
    options = {name: value for name, value in job.options.items() if name not in unused}
    if is_table(against):
        options.pop("reader", None)
    corpus = open_dataset(against, cast(ScanOptions, options), job.engines, job.cleanup)
    check_readable(corpus.files)
    job.check_apart(corpus.files)
    return corpus


def _check_disjoint(dataset: Dataset, corpus: Dataset) -> None:
    """Refuse a file that is on both sides, since each of its documents would resemble itself."""
    locations = {real_location(file.location) for file in dataset.files}
    for file in corpus.files:
        if real_location(file.location) in locations:
            raise UsageError(
                f"{file.name} is both in the input and in {param('against')}, so all of it "
                "would resemble the corpus; name the two without it in common"
            )


def _common_folder(inputs: Iterable[str], files: Iterable[InputFile]) -> str:
    """Return the deepest folder that contains all the inputs, with a trailing slash."""
    folders = [file.location for file in files if not file.is_temporary]
    for given in inputs if folders else ():
        path = local_path(given)
        location = given if path is None else os.path.abspath(os.path.expanduser(path))
        if given != "-" and not location.startswith("/dev/"):
            folders.append(location.rstrip("/") + "/")
    levels = zip(*(folder.split("/")[:-1] for folder in folders), strict=False)
    shared = itertools.takewhile(lambda names: len(set(names)) == 1, levels)
    return "".join(f"{names[0]}/" for names in shared)
