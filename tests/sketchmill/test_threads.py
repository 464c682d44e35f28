"""An idle core makes the steps of an iterator ahead, and changes nothing else about them."""

import gzip
import threading
from contextlib import closing

import pytest

import sketchmill as sm
from sketchmill import threads
from sketchmill.input.files import source
from sketchmill.threads import in_threads, made_ahead
from tests.logs import SAMPLE_LOG


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)


def makers(count, error=None):
    yield from (threading.get_ident() for _ in range(count))
    if error:
        raise error


def test_only_later_steps_of_a_lone_task_go_to_another_thread():
    def run(_):
        return [each == threading.get_ident() for each in made_ahead(makers(6), 2, 3)]

    assert list(in_threads(run, [0])) == [[True] * 2 + [False] * 4]
    assert run(0) == [True] * 6


def test_an_error_comes_after_the_steps_before_it():
    seen = []
    with pytest.raises(OSError, match="cut"):
        list(in_threads(lambda _: seen.extend(made_ahead(makers(9, OSError("cut")), 1, 4)), [0]))
    assert len(seen) == 9


def test_closing_stops_the_other_thread():
    def run(_):
        with closing(made_ahead(steps := iter(range(1000)), 1, 4)) as early:
            assert [next(early) for _ in range(3)] == [0, 1, 2]
        return next(steps)

    assert 3 <= next(in_threads(run, [0])) <= 7


@pytest.mark.parametrize("cut", [0, 20_000])
def test_a_gzip_file_gives_the_same_rows(tmp_path, monkeypatch, cut):
    packed, path = gzip.compress(SAMPLE_LOG.read_bytes()), tmp_path / "access.log.gz"
    path.write_bytes(packed[: len(packed) - cut])
    results = []
    for blocks in (1, 1000):
        monkeypatch.setattr(source, "_SERIAL_BLOCKS", blocks)
        result = sm.summarize(path, engine="inline")
        results.append((result.rows, result.input, result.warnings))
    assert results[0] == results[1]
    assert bool(results[0][2]) == bool(cut)
