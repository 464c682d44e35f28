"""These tests open the HTML report, and the HTML of a notebook, in a real browser."""

import json
import shutil

import pytest
from playwright.sync_api import sync_playwright

import sketchmill as sm
from tests.logs import SAMPLE_LOG, line

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
MARKUP = [
    "/<script>window.hit=1</script>",
    "/<img/src=x/onerror=window.hit=1>",
    "/</script>{{7*7}}",
]

pytestmark = pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=BROWSER, args=["--disable-gpu", "--disable-quic"]
        )


@pytest.fixture
def visit(browser):
    """Open a file with no network. No request may leave it, and no error may come up."""
    errors = []

    def open_page(path, width=1280):
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        page.on(
            "request", lambda request: request.url == path.as_uri() or errors.append(request.url)
        )
        page.on("pageerror", errors.append)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto(path.as_uri())
        return page

    yield open_page
    assert errors == []


def headlines(page):
    labels, values = (
        page.locator(f".headlines {part}").all_text_contents() for part in ("dt", ".value")
    )
    return dict(zip(labels, values, strict=True))


@pytest.mark.parametrize("source", ["logs", "windows and groups", "store"])
def test_numbers_and_charts(sketchmill, visit, tmp_path, source):
    command = [
        "summarize",
        SAMPLE_LOG,
        *([] if source == "logs" else ["--window", "1d", "--by", "status"]),
    ]
    if source == "store":
        sketchmill(*command, "--store", tmp_path / "store")
        command = ["query", tmp_path / "store"]
    sketchmill(*command, "--output", tmp_path / "report.html")
    page, lines = (
        visit(tmp_path / "report.html", 390 if source == "store" else 1280),
        SAMPLE_LOG.read_text().splitlines(),
    )
    expected = {
        "Records": f"{len(lines):,}",
        "Visitors": str(len({each.split()[0] for each in lines})),
        "Rejected input": "0%",
    }
    assert expected.items() <= headlines(page).items()
    page.wait_for_selector(".chart .bars .point")
    assert page.locator(".chart.js-plotly-plot").count() == page.locator(".chart").count() == 6
    assert sum(page.locator(".chart").first.evaluate("chart => chart.data[0].y")) == len(lines)
    assert (
        page.locator("section", has_text="Top pages").locator("td").first.text_content()
        == "/static/site.css"
    )
    assert page.locator("html").evaluate("page => page.scrollWidth <= window.innerWidth")


def test_markup_from_a_log_stays_text(sketchmill, visit, write, tmp_path):
    lines = [
        line(path=path, time=f"0{day}/Mar/2026:10:00:00 +0000")
        for day in (1, 2)
        for path in MARKUP * 3
    ]
    log = write([*lines, MARKUP[1]], "<b>name.log")
    sketchmill("summarize", log, "--by", "path", "--output", tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert set(MARKUP) <= set(page.locator("td").all_text_contents())
    assert (
        headlines(page)["Rejected input"],
        MARKUP[1] in page.locator("#input").text_content(),
    ) == ("5.3%", True)
    assert (
        page.locator("html").evaluate("() => window.hit"),
        page.locator("img, h1 b").count(),
    ) == (None, 0)
    assert len(json.loads(page.locator("#charts").text_content())) == 5


def test_markup_stays_text_in_a_notebook(visit, write, tmp_path):
    field = MARKUP[1]
    lines = [json.dumps({field: text}) for text in MARKUP * 3]
    result = sm.top(write([*lines, field], "<b>name.jsonl"), field=field, by=field)
    (tmp_path / "cell.html").write_text(result._repr_html_())
    page = visit(tmp_path / "cell.html")
    assert set(MARKUP) <= set(page.locator("td").all_text_contents())
    assert field in page.locator("th").all_text_contents()
    notes = page.locator("p").all_text_contents()
    assert f"by {field}" in notes
    assert any(note.startswith("Warning: ") and field in note for note in notes)
    assert page.locator("img, b, script").count() == 0
