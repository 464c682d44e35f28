"""The wordcount job counts words exactly through an exchange, or approximately in a fold."""

import functools
from dataclasses import replace
from typing import NamedTuple, Unpack

import pyarrow as pa

from sketches import Estimate
from sketchmill.algorithms.ordering import Ordering, order_exchange
from sketchmill.algorithms.wordcount.counting import (
    COUNTS,
    WordCounter,
    WordSketcher,
    add_up,
    load_stopwords,
)
from sketchmill.algorithms.wordcount.paragraphs import not_plain_text
from sketchmill.engines.blocks import bucket_count
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.input.request import RecordUnit
from sketchmill.job import Job
from sketchmill.options import (
    DEFAULT_K,
    MAX_K,
    Path,
    ScanOptions,
    Source,
    check_flag,
    check_integer,
    check_text,
)
from sketchmill.result import Result
from sketchmill.writers.document import MEASURE_COLUMNS, Document, Row
from sketchmill.writers.kinds import is_for_people
from sketchmill.writers.large_files import LargeFile

_MAX_NGRAM = 32
_MIN_TASK_BYTES, _MAX_TASK_BYTES, _WANTED_TASKS = 32 << 20, 256 << 20, 4
_MOST_FREQUENT_FIRST = [("count", "descending"), ("word", "ascending")]


def wordcount(
    source: Source = None,
    *,
    k: int = DEFAULT_K,
    field: str | None = None,
    ngram: int = 1,
    paragraphs: bool = False,
    stopwords: Path | None = None,
    keep_case: bool = False,
    approximate: bool = False,
    output: Path | None = None,
    **options: Unpack[ScanOptions],
) -> Result:
    """Count the words of text files, or of one field of a log or a table.

        wordcount("books/", k=20, stopwords="english", output="words.parquet")

    source: Files, folders, globs or URIs, or a Spark, pandas, Polars or Arrow table.
    k: The number of words in the result.
    field: The field whose words are counted. Without it, those of whole records are.
    ngram: The length of the runs of words that are counted, from 1 to 32.
    paragraphs: Whether runs cross the line breaks of plain text, up to the next blank line.
    stopwords: A text file of words to leave out, or "english" for a built-in list.
    keep_case: Whether upper and lower case are told apart.
    approximate: Whether to count with sketches, which need no exchange between tasks.
    output: A .json, .jsonl, .csv or .parquet file for the whole vocabulary, most frequent first.
        An .html report, and any output of an approximate count, has the rows of the result.
    options: The keywords of `ScanOptions`, such as `where`, `encoding` and `spark`.

    The result has the rows `count`, `total` and `distinct`, and a `wordcount` row for each of
    the `k` most frequent words.
    """
    with Job(options, ScanOptions, output) as job:
        k = check_integer("k", k, 1, MAX_K)
        count = _count_approximately if check_flag("approximate", approximate) else _count_exactly
        if field is not None and not check_text("field", field):
            raise UsageError(
                f"{param('field')} is empty; name a field, or leave it out for whole lines"
            )
        counter = WordCounter(
            field,
            check_integer("ngram", ngram, 1, _MAX_NGRAM),
            check_flag("keep_case", keep_case),
            load_stopwords(stopwords),
            paragraphs=check_flag("paragraphs", paragraphs),
        )
        dataset = job.open(source).with_request(unit=RecordUnit.LINE, is_verbatim=paragraphs)
        if paragraphs and not replace(dataset.request, specs=counter.specs).is_plain:
            raise not_plain_text(dataset.name)
        return job.finish(count(job, job.scan(_with_few_tasks(dataset)), counter, k))


def _with_few_tasks(dataset: Dataset) -> Dataset:
    # Each task sends nearly the whole vocabulary, so fewer tasks than usual do less work in all.
    if dataset.files and dataset.split_size is None:
        share = -(-dataset.size // _WANTED_TASKS)
        if _MIN_TASK_BYTES < share < _MAX_TASK_BYTES:
            return replace(dataset, split_size=share)
    return dataset


def _script_warnings(unspaced: int, words: float) -> list[str]:
    warning = (
        f"{unspaced:,} of the {words:,.0f} counted items have a script without spaces, such as "
        "Chinese, Japanese or Thai, in which a whole phrase counts as one word; to count words, "
        "put spaces between them with a segmenter first."
    )
    return [warning] if unspaced else []


def _count_exactly(job: Job, scan: Scan, counter: WordCounter, k: int) -> Document:
    """Return the totals and the first `k` words, and write all the words to the job's output."""
    file = None
    if job.output is not None and not is_for_people(job.output):
        file = LargeFile.create(job.output, pa.schema([]), job.cleanup)
    buckets = bucket_count(scan.dataset.size * counter.ngram)
    exchange, totals = scan.exchange(counter.specs, functools.partial(counter.send, buckets))
    scan.refuse_if_all_skipped()
    ordering = Ordering(COUNTS, _MOST_FREQUENT_FIRST, k)
    vocabulary = order_exchange(scan.engine, exchange, range(buckets), ordering, add_up)

    rows = WordRows(counter.field or "word")
    records, words = sum(each.records for each in totals), sum(each.words for each in totals)
    total_rows = rows.totals(records, words, "exact", Estimate.exact(vocabulary.count))
    document = Document(total_rows + rows.exact_words(vocabulary.first))
    document.warnings += _script_warnings(sum(each.unspaced for each in totals), words)
    if file is not None:
        file = file.with_columns(MEASURE_COLUMNS)
        vocabulary.write_parts(file, rows.exact_words)
        job.add_counters(document)
        file.join_parts(document)
        document.written.append(file.location)
    return document


def _count_approximately(job: Job, scan: Scan, counter: WordCounter, k: int) -> Document:
    """Return the totals and the first `k` words, as sketches estimate them."""
    found = scan.fold(WordSketcher(counter, k))
    scan.refuse_if_all_skipped()
    frequent, rows = found.frequent, WordRows(counter.field or "word")
    total_rows = rows.totals(found.records, frequent.total, "hll", found.distinct.estimate())
    document = Document(total_rows + [rows.word(frequent.kind, *each) for each in frequent.top(k)])
    document.warnings += _script_warnings(found.unspaced, frequent.total)
    if frequent.untracked_limit and (certain := frequent.certain_ranks(k)) < k:
        document.warnings.append(
            f"The bounds cannot tell the ranks apart from rank {certain + 1} on; "
            f"without {param('approximate', True)} they are exact."
        )
    return document


class WordRows(NamedTuple):
    """WordRows makes the rows of a count of the words in `field`."""

    field: str

    def totals(self, records: int, words: float, method: str, distinct: Estimate) -> list[Row]:
        """Return the rows `count`, `total` and `distinct`. `method` is that of the last one."""
        return [
            _row("count", None, "exact", None, Estimate.exact(records)),
            _row("total", self.field, "exact", None, Estimate.exact(words)),
            _row("distinct", self.field, method, None, distinct),
        ]

    def word(self, method: str, word: object, count: Estimate) -> Row:
        """Return the row of one word."""
        return _row("wordcount", self.field, method, word, count)

    def exact_words(self, counts: pa.RecordBatch) -> list[Row]:
        """Return a row for each word in a batch of exact counts."""
        pairs = zip(counts["word"].to_pylist(), counts["count"].to_pylist(), strict=True)
        return [self.word("exact", word, Estimate.exact(count)) for word, count in pairs]


def _row(measure: str, field: str | None, method: str, item: object, found: Estimate) -> Row:
    return {
        "measure": measure,
        "field": field,
        "method": method,
        "window": None,
        "group": {},
        "item": item,
        "estimate": found.value,
        "lower": found.lower,
        "upper": found.upper,
        "confidence": found.confidence,
    }
