"""`read` gives the records of logs and tables as a Spark DataFrame or as an Arrow stream."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack, overload

from sketchmill.engines.selection import Engines
from sketchmill.errors import UsageError
from sketchmill.input.datasets.opening import paths_of
from sketchmill.job import Job
from sketchmill.options import FormatOptions, Names, Path, Paths, ScanOptions, Time, given_options
from sketchmill.reading.plan import plan_read
from sketchmill.reading.stream import STREAM_SPLIT_SIZE, open_stream

if TYPE_CHECKING:
    from pyarrow import RecordBatchReader
    from pyspark.sql import DataFrame, SparkSession

Fields: TypeAlias = Names | Mapping[str, Literal["string", "integer", "double", "timestamp"] | None]


class ReadKeywords(FormatOptions, total=False):
    """ReadKeywords are the FormatOptions, and the keywords of ScanOptions that `read` takes."""

    where: Names | None
    from_: Time | None
    to: Time | None
    rejects: Path | None
    max_rejected: float
    split_size: int | str | None


@overload
def read(
    source: Paths,
    *,
    fields: Fields | None = None,
    spark: "SparkSession",
    **options: Unpack[ReadKeywords],
) -> "DataFrame": ...


@overload
def read(
    source: Paths,
    *,
    fields: Fields | None = None,
    spark: None = None,
    **options: Unpack[ReadKeywords],
) -> "RecordBatchReader": ...


def read(
    source: Paths,
    *,
    fields: Fields | None = None,
    spark: "SparkSession | None" = None,
    **options: Unpack[ReadKeywords],
) -> Any:
    """Read logs or tables as typed columns.

        read("/var/log/nginx", spark=spark, fields=["time", "path", "latency"])

    source: A file, a folder, a glob or a URI, or several of them.
    fields: The fields to decode, or a mapping from each to "string", "integer", "double",
        "timestamp" or None. By default a log gives its common fields, and other input all its own.
    spark: A SparkSession. With it the result is a lazy DataFrame. Without it the result is a
        `pyarrow.RecordBatchReader`, which streams the records in file order.
    options: The keywords of `FormatOptions`, and `where`, `from_`, `to`, `rejects`, `max_rejected`
        and `split_size`, which are described in `ScanOptions`.

    Unless `fields` says otherwise, `time` is a timestamp, `status` and `bytes` are integers,
    `latency` is a double, Parquet and ORC columns keep their types, and the rest is text.

    An `InputWarning` tells of rejected records, skipped files, and values that became null because
    they did not fit their type. A damaged file, or a share of rejected records above
    `max_rejected`, raises `JobError` at the end of the stream, or fails the DataFrame's action.
    On Spark Connect the call itself makes a first pass over the input, and warns or raises then.
    """
    keywords: dict[str, Any] = dict(given_options(options, ReadKeywords))
    if spark is not None:
        with Job(keywords | {"spark": spark}, ScanOptions) as job:
            from sketchmill.reading.dataframe import make_dataframe, plan_for_spark

            return make_dataframe(*plan_for_spark(job, source, fields))
    with Job({"engine": "inline", "split_size": STREAM_SPLIT_SIZE} | keywords, ScanOptions) as job:
        plan, dataset = plan_read(job, paths_of(source), fields)
        return open_stream(plan, dataset.tasks, job.cleanup.pop_all())


def register(spark: "SparkSession") -> None:
    """Make `spark.read.format("sketchmill")` work in a session of Spark 4.

    Spark finds the format by itself where sketchmill is installed. This call is for code that came
    with --py-files, and for a cluster whose executors lack the package, to which it ships the code.
    """
    with ExitStack() as cleanup:
        engines = Engines({"spark": spark}, cleanup)
        if not hasattr(type(spark), "dataSource"):
            raise UsageError(
                f"Python data sources need Spark 4, and this is Spark {spark.version}; "
                "call sketchmill.read(source, spark=spark) instead"
            )
        engines.spark()  # Starting the engine ships the code if the executors lack it.
    from pyspark.errors import AnalysisException

    from sketchmill.reading.data_source import SketchmillDataSource

    try:
        spark.dataSource.register(SketchmillDataSource)
    except AnalysisException as error:
        # Some versions refuse to replace the data source that they found by themselves.
        if error.getCondition() != "DATA_SOURCE_ALREADY_EXISTS":
            raise
