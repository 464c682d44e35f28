"""The commands in the `sh` blocks of the README and the manual run as they are written."""

import re
import shlex
import shutil

import pytest

from jobs.__main__ import JOBS
from tests.jobs.logs import ROOT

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


def test_every_job_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    assert [job for job in JOBS if f"sketchmill {job}" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
