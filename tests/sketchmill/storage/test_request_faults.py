"""A fault at any one request of a run, to the input or to the store, is cured by a rerun."""

import itertools
import json
import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sketchmill as sm
from tests.faulty_s3 import Fault
from tests.object_logs import archive, ingest, lines, stored

# The clients repeat a request after a 503, but not after a 403, which therefore ends the run.
FAULTS = {
    "throttled": Fault(503),
    "answer lost": Fault(503, takes_effect=True),
    "refused": Fault(403),
    "failed after taking effect": Fault(403, takes_effect=True),
    "connection broken": Fault(cuts_body=True),
}
RUNS = ["first", "later", "compact"]
# Two runs that do the same differ in their random identifiers and in their times of writing.
IDENTIFIER = re.compile(r"[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
WRITING_TIME = re.compile(r"(?i:time|timestamp)\W+\d{13,16}|TimeMs\W+\d+")


def describe(objects):
    """Return the names and contents of a store's objects, with their identifiers numbered."""

    def content(key, data):
        if key.endswith(".parquet"):
            return pq.ParquetFile(pa.BufferReader(data)).read().to_pylist()
        if key.endswith(".json"):
            return [json.dumps(json.loads(line), sort_keys=True) for line in data.splitlines()]
        return data

    texts = [WRITING_TIME.sub("", f"{key} {content(key, data)}") for key, data in objects.items()]
    texts.sort(key=lambda text: IDENTIFIER.sub("", text))
    numbers = {}
    return IDENTIFIER.sub(lambda found: str(numbers.setdefault(found[0], len(numbers))), str(texts))


def check_each_request(s3, run, faults, step=1, start=0):
    source, store, cured = f"{s3.uri}/logs", f"{s3.uri}/store", set()

    def work():
        sm.Store(store).compact(grace_hours=0) if run == "compact" else ingest(store, source)

    def check_rerun(has_succeeded, case):
        # A rerun depends only on what the store holds, and most faults leave the same behind.
        if (outcome := (has_succeeded, describe(s3.save("store/")))) in cured:
            return
        assert not has_succeeded or stored(store) == 450, f"the run hid its fault: {case}"
        work()
        assert stored(store) == 450, f"the totals are wrong: {case}"
        ingest(store, source)
        assert stored(store) == 450, f"the ledger is wrong: {case}"
        cured.add(outcome)

    def try_fault(fault, number):
        """Fail one request and check the rerun. Return False if the run has no such request."""
        s3.restore("store/", before)
        numbers, has_succeeded = itertools.count(), False
        s3.fault = lambda request: next(numbers) == number and FAULTS[fault]
        with suppress(sm.SketchmillError):
            work()
            has_succeeded = True
        s3.fault = lambda request: None
        check_rerun(has_succeeded, f"{fault} at request {number}")
        return next(numbers) > number

    s3.put("logs/a.log", lines(0, 100))
    if run != "first":
        ingest(store, source)
    s3.put("logs/a.log", lines(0, 150))
    s3.put("logs/b.log.gz", archive(300))
    if run == "compact":
        ingest(store, source)
    before = s3.save("store/")
    for fault in faults:
        tried = 0
        while try_fault(fault, start + tried * step):
            tried += 1
        assert tried > 20 // step


@pytest.mark.parametrize(("run", "start"), [("first", 3), ("later", 7)])
def test_a_sample_of_requests(s3, run, start):
    check_each_request(s3, run, ["failed after taking effect"], 11, start)


@pytest.mark.parametrize("fault", ["answer lost", "failed after taking effect"])
def test_a_commit_whose_answer_is_lost_counts_once(s3, fault):
    s3.put("logs/a.log", lines(0, 100))
    numbers = itertools.count()

    def at_commit(request):
        is_commit = request.method == "PUT" and request.path.endswith("01.json")
        return is_commit and not next(numbers) and FAULTS[fault]

    s3.fault = at_commit
    for _ in range(2):
        ingest(f"{s3.uri}/store", f"{s3.uri}/logs")
        assert stored(f"{s3.uri}/store") == 100
    assert next(numbers)


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
def test_every_request_with_every_fault(s3, run):
    check_each_request(s3, run, FAULTS)
