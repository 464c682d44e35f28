"""These checks try a cluster's executors before the job, so that a fault gives one message."""

import logging
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sketchmill.engines.spark import session
from sketchmill.engines.spark.adapters import Adapter, Trial
from sketchmill.engines.spark.shipping import code_digester, is_from_archive, ship_code
from sketchmill.errors import JobError, UsageError, cause_of
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input
from sketchmill.storage.services import ArchivedError, StorageError

EXECUTOR_PACKAGES = (
    "numpy",
    "numba",
    "pyarrow",
    "pandas",
    "mmh3",
    "isal",
    "cramjam",
    "scipy",
    "threadpoolctl",
)
"""These are the packages that tasks import, apart from sketchmill's own."""

_MAX_TRIALS = 256
_TRIED_FILES = 4
_PATIENCE_SECONDS = 45
_REMEDY = "or ship an environment, which `sketchmill bundle --environment` packs"

_LOG = logging.getLogger(__name__)
_prepared: set[str] = set()


def prepare_executors(adapter: Adapter) -> None:
    """Give the executors this code if they lack it, and check that they can import it.

    This is done once for each Spark application or Connect session.
    """
    is_own = session.is_own(adapter.spark)
    if adapter.identity in _prepared or (is_own and not adapter.is_cluster):
        return
    with _awaiting_workers():
        digest_of_code = code_digester()
        digest = digest_of_code()

        def have_this_code() -> bool:
            return set(_on_executors(adapter, digest_of_code)) == {digest}

        # Asking the executors takes longer than shipping does, but leaves a caller's session alone.
        if is_own and not is_from_archive():
            _ship(adapter, digest)
        elif not is_own and not have_this_code():
            _ship(adapter, digest)
            if not have_this_code():
                raise JobError(
                    "the executors load another version of the packages sketchmill and sketches "
                    "than the driver has; install the same version there, and restart the session"
                )
        if adapter.is_cluster and (fault := _first_fault(adapter, _import_trial())):
            raise JobError(f"{fault}; install sketchmill's dependencies there, {_REMEDY}")
    _prepared.add(adapter.identity)


def _ship(adapter: Adapter, digest: str | None) -> None:
    try:
        ship_code(adapter, digest)
    except session.spark_errors() as error:
        raise JobError(
            "the executors lack this version of sketchmill, and the session does not accept it "
            f"({session.spark_cause(str(error))}); install it in the session's environment"
        ) from error


def _import_trial() -> Trial:
    packages = EXECUTOR_PACKAGES

    def find_fault() -> str | None:
        # This is sent as code and uses no outside name, since nothing of ours may import there.
        import importlib.util
        import socket
        import sys

        missing = [name for name in packages if importlib.util.find_spec(name) is None]
        try:
            if not missing:
                importlib.import_module("sketchmill.input.reader")
                return None
            cause = f"lacks {', '.join(missing)}"
        except Exception as error:
            cause = f"cannot import sketchmill ({error})"
        return f"the Python of an executor ({sys.executable} on {socket.gethostname()}) {cause}"

    return find_fault


@contextmanager
def _awaiting_workers() -> Iterator[None]:
    """Say so if the first tasks find no executor, and explain why a Python worker did not start."""
    waiting = threading.Timer(
        _PATIENCE_SECONDS,
        _LOG.warning,
        ["Waiting for executors; check that the cluster has free cores and memory."],
    )
    waiting.daemon = True
    waiting.start()
    try:
        yield
    except session.spark_errors() as error:
        # These two faults reach Python only as the text of a Java exception.
        versions = re.search(
            r"different version\D+(\d+\.\d+) than that in driver\D+(\d+\.\d+)", str(error)
        )
        unstarted = re.search(r'Cannot run program "([^"]+)"', str(error))
        if versions:
            raise JobError(
                f"the executors have Python {versions[1]} and the driver has {versions[2]}; "
                "point PYSPARK_PYTHON at the same version on every machine"
            ) from error
        if unstarted:
            raise JobError(
                f"the executors have no {unstarted[1]}; point PYSPARK_PYTHON at their Python"
            ) from error
        raise
    finally:
        waiting.cancel()


def check_access(adapter: Adapter, files: Sequence[InputFile]) -> None:
    """Raise a UsageError if an executor cannot read one of a few of the files."""
    if any(file.is_temporary for file in files):
        raise UsageError(
            "a pipe cannot reach a cluster's executors; save it to shared storage first"
        )
    tried = [*files[:: max(len(files) // _TRIED_FILES, 1)], *files[-1:]]
    tried = [file.archive or file for file in tried]

    def find_fault() -> str | None:
        import socket

        for file in tried:
            try:
                with open_input(file, read_ahead=False) as opened:
                    opened.seek(max(file.size - 1, 0))
                    if file.size and not opened.read(1):
                        raise OSError("it is shorter there")
            except (OSError, StorageError) as error:
                cause = error.__cause__ if isinstance(error, StorageError) else error
                # A run with a store may not need an archived object, and any other reports it.
                if isinstance(cause, Exception) and not isinstance(cause, ArchivedError):
                    host = socket.gethostname()
                    return f"an executor on {host} cannot read {file.location}: {cause_of(cause)}"
        return None

    if fault := _first_fault(adapter, find_fault):
        raise UsageError(
            f"{fault}; put the input where every machine sees it under that name, and give "
            "executors its credentials"
        )


def _first_fault(adapter: Adapter, find_fault: Trial) -> str | None:
    return min(filter(None, _on_executors(adapter, find_fault)), default=None)


def _on_executors(adapter: Adapter, trial: Trial) -> list[str | None]:
    """Run one trial for each core, which spreads them over the executors that are there by now."""
    return adapter.run_trials(trial, min(adapter.cores, _MAX_TRIALS))
