"""The commands of the README and the manual run, and give the output that is shown with them."""

import re
import shlex
import shutil

import pytest

import sketchmill as sm
from jobs.__main__ import JOBS
from jobs.cli.exit_codes import ALERTED
from tests.logs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def commands_of(page):
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL):
        for line in block.replace("\\\n", " ").splitlines():
            if (words := shlex.split(line, comments=True))[:1] == ["sketchmill"]:
                yield words[1:]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(commands_of(page))], ids=lambda page: page.name
)
def test_the_commands_of_a_page(spark, sketchmill, tmp_path, monkeypatch, page):
    for folder in ("data", "conf"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    for words in commands_of(page):
        done = sketchmill(*words, json=False)
        assert done.stdout + done.stderr


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```console" in page.read_text()], ids=lambda page: page.name
)
def test_the_outputs_of_a_page(sketchmill, tmp_path, monkeypatch, page):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"```console\n(.*?)```", page.read_text(), re.DOTALL):
        for example in re.split(r"^\$ sketchmill ", block, flags=re.MULTILINE)[1:]:
            command, _, shown = example.partition("\n")
            printed = sketchmill(*shlex.split(command), json=False).stdout
            assert list(map(str.rstrip, printed.strip().splitlines())) == shown.splitlines()


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "import sketchmill" in page.read_text()],
    ids=lambda page: page.name,
)
def test_the_python_examples_of_a_page(spark, tmp_path, monkeypatch, page):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    names = {"spark": spark}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert "sm" in names


def test_every_public_name_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in sm.__all__ if not re.search(rf"(sm\.|`){name}\b", text)] == []


@pytest.mark.parametrize("name", ["sketchmill.cron", "sketchmill.service", "airflow_dag.py"])
def test_the_commands_of_a_schedule(sketchmill, tmp_path, name):
    text = (ROOT / "conf" / name).read_text()
    places = {
        r"/var/log/nginx|s3://logs/web": ROOT / "data/logs",
        r"/etc/sketchmill/hourly.toml|\{JOB\}": ROOT / "conf/hourly.toml",
        r"\$STORE|\{STORE\}|%S/sketchmill/web": tmp_path / "web",
        r"%S/sketchmill": tmp_path,
    }
    commands = re.findall(
        r'sketchmill ((?:summarize|compact|query|verify) .*?)(?= 2>|"|$)', text, re.M
    )
    for command in commands:
        for pattern, place in places.items():
            command = re.sub(pattern, shlex.quote(str(place)), command)
        assert sketchmill(*shlex.split(command), exit_code=None).exit_code in (0, ALERTED)
    assert len(commands) >= 2
    assert sketchmill("query", tmp_path / "web").input["parsed"] == 6480


def test_every_job_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    assert [job for job in JOBS if f"sketchmill {job}" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
