import pytest

from tests.faulty_s3 import faulty_bucket
from tests.sketchmill.store.folders import Folder


@pytest.fixture
def folder(sketchmill, tmp_path, monkeypatch):
    """A Folder in a new working directory."""
    monkeypatch.chdir(tmp_path)
    return Folder(sketchmill)


@pytest.fixture
def s3():
    """An empty bucket."""
    with faulty_bucket() as bucket:
        yield bucket
