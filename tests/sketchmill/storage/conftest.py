import time
from types import SimpleNamespace

import botocore.endpoint
import pytest

from tests.faulty_s3 import faulty_bucket


@pytest.fixture
def s3(monkeypatch):
    """A bucket whose requests can be made to fail. botocore does not wait between its attempts."""
    impatient = SimpleNamespace(**vars(time) | {"sleep": lambda seconds: None})
    monkeypatch.setattr(botocore.endpoint, "time", impatient)
    with faulty_bucket() as bucket:
        yield bucket
