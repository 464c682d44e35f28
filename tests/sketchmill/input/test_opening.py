"""The format of a large file is detected once, but never taken for that of another."""

import sketchmill as sm
from sketchmill.input import opening
from tests.logs import SAMPLE_LOG


def test_splits_share_one_detection_until_the_file_or_the_options_change(tmp_path, monkeypatch):
    calls, detect, path = [], opening.detect, tmp_path / "a.log"
    monkeypatch.setattr(opening, "_SPLIT_FILE_BYTES", 0)
    monkeypatch.setattr(opening, "detect", lambda *given: calls.append(1) or detect(*given))

    def count(field, **options):
        return sm.distinct(path, field=field, engine="inline", split_size="200K", **options)

    path.write_bytes(SAMPLE_LOG.read_bytes())
    assert count("client").input["parsed"] == 6480
    assert len(calls) <= 2
    assert count("line", format="lines").input["parsed"] == 6480
    path.write_text('{"client": "a"}\n{"client": "b"}\n')
    assert count("client").rows[-1]["estimate"] == 2
