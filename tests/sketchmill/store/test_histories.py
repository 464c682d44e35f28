"""Whatever happens to the logs, each line counts once, or a warning names the file that has it.

History n is always the same. A few run by default. To run a thousand, or one alone:

    SKETCHMILL_HISTORIES=1000 pytest tests/sketchmill/store/test_histories.py -s
    SKETCHMILL_HISTORIES=1000 pytest tests/sketchmill/store/test_histories.py -s -k '[517]'
"""

import functools
import os
import re
import tempfile
import time
from collections import Counter
from concurrent.futures import Executor, Future
from pathlib import Path
from unittest import mock

import pytest

from sketchmill import threads
from tests.sketchmill.store.histories import ASSUMPTIONS, History, steps_of

REGRESSIONS = [32, 39, 42, 115, 160, 214, 233, 386, 855]
MIN_EXACT_SHARE = 0.9
COUNT = int(os.environ.get("SKETCHMILL_HISTORIES", "0"))
NUMBERS = range(COUNT) if COUNT else sorted({*range(12), *REGRESSIONS})


class SerialExecutor(Executor):
    """A SerialExecutor runs each task at once, since the tasks here cost less than a thread."""

    def __init__(self, _):
        pass

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def outcome_of(history):
    """Finish a history, and return "exact" or the assumptions that explain each wrong count."""
    for server in history.servers:
        server.append("")
    is_complete = history.run()
    # A history has not ended while a file waits, so the day that the warning names must pass.
    waiting = re.findall(r"(?m)^(\S+) ends within a longer file", "\n".join(history.warnings))
    for path in filter(os.path.exists, waiting):
        os.utime(path, (time.time() - 2 * 86400,) * 2)
        is_complete = history.run()
    rows = history.store.query(window="1d", k=10_000).rows
    stored = Counter(
        {(r["window"][:10], r["item"]): r["estimate"] for r in rows if r["measure"] == "top"}
    )
    extra, missing = stored - history.written, history.written - stored
    is_unnamed = history.runs != "named" and len(history.servers) > 1
    assumed = set()

    def excuse(wrong, assumption):
        for key in [key for key in wrong if key[1] in history.concerned[assumption]]:
            assumed.add(assumption)
            del extra[key], missing[key]

    if not is_complete:
        # The reader does not follow every change of format, and the file then stays owed.
        assert history.has_reloaded, "\n".join(history.warnings[-3:])
        excuse(missing, "new records were rejected")
    if is_unnamed:
        # Without names, content cannot tell a second server from a copy until its log differs.
        excuse([key for key in missing if stored[key]], "two servers")
        # A short log that begins as one which has been deleted cannot be compared with it.
        excuse(missing, "taken for a part")
    # A file of one or two lines may recur in a longer one by chance.
    if extra.total() <= 2 * len(history.servers):
        excuse(extra, "may count twice")
    assert (dict(extra), dict(missing)) == ({}, {}), "\n".join(history.warnings)
    assert is_complete or assumed
    return ", ".join(sorted(assumed)) or "exact"


@functools.cache
def outcome_of_number(number):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(threads, "ThreadPoolExecutor", SerialExecutor),
    ):
        history = History(Path(folder))
        for name, arguments in steps_of(number):
            getattr(history, name)(**arguments)
        return outcome_of(history)


@pytest.mark.parametrize("number", NUMBERS)
def test_a_history_ends_exact_or_says_what_it_assumed(number):
    assert set(outcome_of_number(number).split(", ")) <= {"exact", *ASSUMPTIONS}


def test_most_histories_end_exact():
    """A ledger that warned about everything would pass the test above."""
    outcomes = Counter(map(outcome_of_number, range(max(COUNT, 12))))
    print("\n", dict(outcomes))
    assert outcomes["exact"] >= MIN_EXACT_SHARE * outcomes.total()
