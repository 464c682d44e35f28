import pytest

import sketchmill as sm
from tests.logs import ROOT, SAMPLE_LOG, line


def test_files_that_are_read_alike_share_a_row(write, tmp_path):
    logs = [write([line(path="/one"), line()], name) for name in ("a.log", "b.log")]
    write(["time,zip", "2026-03-01 10:00,00123"], "c.csv")
    result = sm.inspect(tmp_path, n=1, timezone="+02:00")
    web, table = result.rows
    assert (web["files"], web["format"]) == (list(map(str, logs)), "combined")
    assert [record["path"] for record in web["records"]] == ["/one"]
    assert table["records"] == [{"time": "2026-03-01 10:00", "zip": "00123"}]
    assert table["first_time"] == "2026-03-01T10:00:00+02:00"
    assert (result.input["files"], result.warnings) == (3, [])


def test_the_command_prints_the_rows_of_the_api(sketchmill):
    assert sketchmill("inspect", SAMPLE_LOG, "-n", 2).rows() == sm.inspect(SAMPLE_LOG, n=2).rows
    assert "combined" in sketchmill("inspect", SAMPLE_LOG, json=False).stdout


def test_a_time_that_cannot_be_read_is_a_warning(sketchmill, write):
    path = write(["time,v", "03/04/2026 10:00,1"], "a.csv")
    result = sm.inspect(path)
    assert result.rows[0]["first_time"] is None
    assert "`time_format`" in result.warnings[0]
    assert "--time-format" in sketchmill("inspect", path, json=False).stderr


def test_the_result_converts_to_a_table():
    result = sm.inspect([SAMPLE_LOG, ROOT / "data/sensors.csv"])
    assert list(result.to_pandas()["format"]) == ["combined", "csv"]


@pytest.mark.parametrize(
    ("options", "message"), [({"n": -1}, "`n` is -1"), ({"where": "a=1"}, "no parameter `where`")]
)
def test_wrong_parameters(options, message):
    with pytest.raises(sm.UsageError, match=message):
        sm.inspect(SAMPLE_LOG, **options)
