"""This module starts Spark quietly, or joins the one that spark-submit or the caller started.

A session may be the caller's, so its SQL settings are changed only for a while.
"""

import logging
import os
import re
import signal
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from typing import IO, TYPE_CHECKING
from weakref import WeakSet

from sketchmill.engines.spark import internals
from sketchmill.errors import JobError, param

if TYPE_CHECKING:
    from pyspark import SparkConf
    from pyspark.sql import SparkSession

_DEFAULTS = {
    "spark.app.name": "sketchmill",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
}
_LOCAL_DEFAULTS = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.driver.maxResultSize": "0",
}

_started: "WeakSet[SparkSession]" = WeakSet()


@contextmanager
def hiding_pandas_warning() -> Iterator[None]:
    """Hide PySpark's warning about pandas 3, which even its first call to the JVM gives."""
    from sketches._core import pandas_warning  # This loads NumPy, which `--help` must not.

    with pandas_warning.hiding_pandas_warning():
        yield


def is_submitted() -> bool:
    """Tell whether spark-submit or the pyspark shell started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_local(master: str) -> bool:
    """Tell whether a master URL means local mode."""
    return re.fullmatch(r"local(\[.*\])?", master) is not None


def is_connect(spark: object) -> bool:
    """Tell whether a session is one of Spark Connect, without importing what that needs."""
    return any(kind.__module__.startswith("pyspark.sql.connect") for kind in type(spark).__mro__)


def is_own(spark: "SparkSession") -> bool:
    """Tell whether `start_spark` created a session."""
    return spark in _started


def is_configured() -> bool:
    """Tell whether the surroundings ask for Spark, without importing PySpark.

    They do under spark-submit, with a master in spark-defaults.conf, and with a running session
    on a cluster. A running local session does not count, as it is slower than the inline engine.
    Nor does a Connect session, whose server may not see the caller's files.
    """
    if is_submitted() or _configured_master() is not None:
        return True
    running = internals.running_session() if "pyspark.sql" in sys.modules else None
    if running is None or is_connect(running):
        return False
    return not is_local(str(running.sparkContext.master))


def start_if_yarn_waits(properties: Mapping[str, str], verbose: bool) -> None:
    """Start the Spark session now if this is YARN's cluster mode. It lasts until the process ends.

    The application master fails a program that creates no context, or none within 100 seconds.
    """
    if _is_in_application_master():
        with ExitStack() as cleanup:
            start_spark(None, properties, verbose, cleanup)


@hiding_pandas_warning()
def start_spark(
    master: str | None, properties: Mapping[str, str], verbose: bool, cleanup: ExitStack
) -> "SparkSession":
    """Return the running session, or else start one that `cleanup` stops."""
    from pyspark.sql import SparkSession

    if (running := internals.running_session()) is not None:
        return running
    conf = _configuration(master, properties, verbose, cleanup)
    log = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    if not verbose:
        # Py4J logs to the root logger, which prints if it has no handler.
        logging.getLogger().addHandler(silence := logging.NullHandler())
        cleanup.callback(logging.getLogger().removeHandler, silence)
    if not is_submitted():
        cleanup.callback(internals.stop_jvm)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with nullcontext() if verbose or is_submitted() else _output_to(log):
            spark = SparkSession.builder.config(conf=conf).getOrCreate()
    except Exception as error:
        log.seek(0)
        cause = spark_cause(f"{error}\n{log.read().decode(errors='replace')}")
        raise JobError(
            f"Spark did not start: {cause}; check {param('master')} and {param('conf')}, "
            f"or see its log with {param('verbose', True)}"
        ) from error
    _started.add(spark)
    if not _is_in_application_master():  # It accepts only one context, and stops that itself.
        cleanup.callback(spark.stop)
    # PySpark has installed a handler for Ctrl-C that calls the JVM from within a call to it, and
    # Py4J then logs a traceback. Stopping Spark cancels its jobs anyway.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, on_interrupt)
    return spark


def spark_cause(text: str) -> str:
    """Return the line of a Java or Python trace that says what happened."""
    python = re.findall(r"^(?:[a-z_.]+\.)?[A-Z]\w*Error: .+", text, re.MULTILINE)
    java = re.findall(r"(?:Exception|Error): (.+)", text)
    causes = [cause for cause in [*python[-1:], *java] if "JAVA_GATEWAY_EXITED" not in cause]
    return str(causes[0] if causes else text.strip().splitlines()[0])[:500]


def spark_errors() -> tuple[type[Exception], ...]:
    """Return the exceptions by which PySpark passes on a failure of Spark."""
    from pyspark.errors import PySparkException

    # The package pyspark-client, which speaks only to Connect servers, comes without Py4J.
    py4j = sys.modules.get("py4j.protocol")
    return (PySparkException, py4j.Py4JError) if py4j else (PySparkException,)


@contextmanager
def translating_errors() -> Iterator[None]:
    """Turn a failure of Spark into a JobError with a short message, and hide a needless warning."""
    try:
        with hiding_pandas_warning():
            yield
    except spark_errors() as error:
        raise JobError(
            f"Spark failed: {spark_cause(str(error))}; "
            f"{param('verbose', True)} shows Spark's own log"
        ) from error


def _is_in_application_master() -> bool:
    if not (is_submitted() and "CONTAINER_ID" in os.environ):  # YARN sets this in each container.
        return False
    from pyspark import SparkConf

    with hiding_pandas_warning():
        internals.connect_to_jvm()
        given = SparkConf().get
        return (given("spark.master"), given("spark.submit.deployMode")) == ("yarn", "cluster")


def _configuration(
    master: str | None, properties: Mapping[str, str], verbose: bool, cleanup: ExitStack
) -> "SparkConf":
    from pyspark import SparkConf

    if is_submitted():
        internals.connect_to_jvm()
    else:
        from sketchmill.engines.spark.java import java_home

        _set_variable("JAVA_HOME", str(java_home()), cleanup)
    conf = SparkConf().setAll(list(properties.items()))
    if master is not None:
        conf.setMaster(master)
    default = _configured_master() or os.environ.get("MASTER", "local[*]")
    local = is_local(conf.get("spark.master", None) or default)
    # In YARN's cluster mode nobody watches a terminal, and the log is all that tells of a fault.
    quiet = {} if verbose or _is_in_application_master() else {"spark.log.level": "OFF"}
    for key, value in (_DEFAULTS | quiet | (_LOCAL_DEFAULTS if local else {})).items():
        conf.setIfMissing(key, value)
    if local:
        for name, value in {
            "PYSPARK_PYTHON": sys.executable,
            "SPARK_LOCAL_IP": "127.0.0.1",
        }.items():
            _set_variable(name, os.environ.get(name, value), cleanup)
    return conf


def _set_variable(name: str, value: str, cleanup: ExitStack) -> None:
    if name in os.environ:
        cleanup.callback(os.environ.update, {name: os.environ[name]})
    else:
        cleanup.callback(os.environ.pop, name, None)
    os.environ[name] = value


def _configured_master() -> str | None:
    """Return the master of spark-defaults.conf, which PySpark learns only once the JVM runs."""
    folder = os.environ.get("SPARK_CONF_DIR") or f"{os.environ.get('SPARK_HOME', os.devnull)}/conf"
    try:
        with open(f"{folder}/spark-defaults.conf") as defaults:
            found = re.search(r"^\s*spark\.master[\s=]+(\S+)", defaults.read(), re.MULTILINE)
    except OSError:
        found = None
    return found[1] if found else None


@contextmanager
def _output_to(log: IO[bytes]) -> Iterator[None]:
    """Redirect output to a log. A process started meanwhile keeps writing there afterwards."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        for descriptor in saved:
            os.dup2(log.fileno(), descriptor)
        yield
    finally:
        for descriptor, original in saved.items():
            os.dup2(original, descriptor)
            os.close(original)


# Jobs in several threads may share a session. The first one saves a value and the last restores
# it, since a later one would take the first one's value for the caller's.
_lock = threading.Lock()
_users: Counter[tuple[int, str]] = Counter()
_saved: dict[tuple[int, str], str | None] = {}


@contextmanager
def sql_settings(spark: "SparkSession", settings: Mapping[str, object]) -> Iterator[list[str]]:
    """Apply some settings, and afterwards give each its earlier value, or none if it had none.

    Yield the names of those that the session refuses, as serverless platforms do with most.
    """
    with ExitStack() as restore:
        refused = []
        for key, value in settings.items():
            if _change(spark, key, str(value)):
                restore.callback(_restore, spark, key)
            else:
                refused.append(key)
        yield refused


def _change(spark: "SparkSession", key: str, value: str) -> bool:
    from pyspark.errors import PySparkException

    with _lock:
        if not _users[id(spark), key]:
            try:
                earlier = spark.conf.get(key, None)
                spark.conf.set(key, value)
            except PySparkException:
                return False
            _saved[id(spark), key] = earlier
        _users[id(spark), key] += 1
    return True


def _restore(spark: "SparkSession", key: str) -> None:
    with _lock:
        _users[id(spark), key] -= 1
        if not _users[id(spark), key]:
            del _users[id(spark), key]
            earlier = _saved.pop((id(spark), key))
            spark.conf.unset(key) if earlier is None else spark.conf.set(key, earlier)
