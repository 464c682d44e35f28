"""Every use of a private name of PySpark is here, so that a new version is checked in one place.

PySpark is imported only within the functions, since a run on the inline engine must not load it.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def connect_to_jvm() -> Any:
    """Connect to the JVM of spark-submit without creating a context, and return Py4J's view of it.

    From then on, a new SparkConf has the properties that spark-submit was given.
    """
    from pyspark import SparkContext

    SparkContext._ensure_initialized()
    return SparkContext._jvm


def stop_jvm() -> None:
    """Close the JVM's input, which ends it, and wait so that nothing outlives the job."""
    from pyspark import SparkContext

    gateway: Any = SparkContext._gateway
    if gateway is not None and gateway.proc is not None:
        gateway.shutdown()
        gateway.proc.stdin.close()
        gateway.proc.wait()
        SparkContext._gateway = SparkContext._jvm = None


def running_session() -> "SparkSession | None":
    """Return the classic or Connect session that runs in this process, if there is one."""
    from pyspark.sql import SparkSession

    # `getActiveSession` would miss a session that another thread started.
    running: Any = SparkSession._instantiatedSession
    if running is None or running._sc._jsc is None:
        connect = sys.modules.get("pyspark.sql.connect.session")
        kind = connect and connect.SparkSession
        running = kind and (kind.getActiveSession() or kind._default_session)
    return cast("SparkSession | None", running)


@contextmanager
def as_active_session(spark: Any) -> Iterator[None]:
    """Make a Connect session the active one of this thread, which no public call does."""
    active = spark._active_session
    before, active.session = getattr(active, "session", None), spark
    try:
        yield
    finally:
        active.session = before
