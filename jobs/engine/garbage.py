"""Keeping Python's collector of cycles from going through objects that form none."""

import gc
import itertools
from collections.abc import Iterator
from contextlib import contextmanager

_SETTLING_TASKS, _TASKS_RUN = 3, itertools.count()


def settle_worker() -> None:
    """In a task. After each one, Spark's worker collects garbage, which takes a tenth of a second
    for the objects of Numba and pandas alone. What the first tasks have loaded is exempted."""
    if next(_TASKS_RUN) < _SETTLING_TASKS:
        gc.freeze()


@contextmanager
def collector_paused() -> Iterator[None]:
    """While a million answers are made or written, it would take half of the time."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            if not gc.get_freeze_count():  # Makes the new objects old, without a look at them.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
