import random
import re

import pyarrow as pa
import pytest
from markdown_it import MarkdownIt

import sketchmill as sm
from sketchmill.writers.document import Alert, Document
from sketchmill.writers.text import printable
from tests.logs import SAMPLE_LOG

HOSTILE = [
    *("a|b", "a\\|b", "a\\", "\\\\|", "one\ntwo", "cr\r", "`code`", "``", "<script>x</script>"),
    *("<!-- x", "[a](http://e.com)", "![a](x.png)", "<http://e.com>", "https://e.com/a_b_?c=*d*"),
    *("www.e.com", "me@e.com", "@octocat", "#12", ":smile:", "&amp;", "&#x41;", "**b**", "_i_"),
    *("~~s~~", "$x$", "\x1b[2J", "a\u202eb", "\u2028", "  lead", "trail ", "# h", "- l", "1. n"),
    *("> q", "---", "[^1]", "[ ] task", "`me@e.com`", "    code", "+ p", "h #", "[r]: /x"),
]
BLOCKS = {"heading", "paragraph", "bullet_list", "list_item", "table", "thead", "tbody", "tr"}


def texts_of(path):
    """Parse a file, check that it has only our own markup, and list the text of each block."""
    texts = []
    for token in (
        MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(path.read_text())
    ):
        if token.type != "inline":
            assert token.type.rpartition("_")[0] in {*BLOCKS, "th", "td"}
            continue
        for child in token.children:
            assert child.type in ("text", "code_inline")
            # GitHub makes links of these wherever they stand outside code.
            assert child.type != "text" or not re.search(r"@|://|www\.|#\d|:smile:", child.content)
        texts.append("".join(child.content for child in token.children))
    return texts


def random_texts():
    generator, pieces = random.Random(1), [*"\\`|*_[]()<>&#@:/.!~$ -1a\n", "www.", "://", "amp;"]
    texts = ("".join(generator.choices(pieces, k=generator.randint(1, 9))) for _ in range(900))
    return [text for text in dict.fromkeys(texts) if text != "-"]


@pytest.mark.parametrize("values", [HOSTILE, random_texts()], ids=["hostile", "random"])
def test_text_stays_text_in_every_place(tmp_path, values):
    path, shown = tmp_path / "out.md", list(map(printable, values))
    alerts = list(map(Alert, values))
    rows = [{"<b>|": value} for value in values]
    sm.Result(Document(rows, values, ("<b>|",), alerts=alerts)).write(path)
    assert texts_of(path) == ["Alerts", *shown, "<b>|", *shown, "Warnings", *shown]


@pytest.mark.parametrize("wide", [False, True])
def test_names_of_fields_stay_text(tmp_path, wide):
    path, name = tmp_path / "out.md", "[a](b)|<i>"
    sm.summarize(pa.table({name: ["*x*"]}), sm.Top(name), by=name, wide=wide, output=path)
    assert {f"by {name}", name, f"top({name})", "*x*"} <= set(texts_of(path))


def test_it_has_the_tables_of_the_terminal_with_counters_and_warnings(sketchmill, write, tmp_path):
    log, path = write(SAMPLE_LOG.read_text() + "nonsense\n"), tmp_path / "out.md"
    arguments = "percentiles", log, "--field", "latency", "--by", "method"
    shown = sketchmill(*arguments, json=False).stdout.splitlines()
    warnings = sketchmill(*arguments, "--output", path).document["warnings"]
    cells = [cell for line in shown if "─" not in line for cell in re.split("   +", line) if cell]
    counters = "Read 6,481 records from 1 file: 6,480 parsed, 1 rejected."
    assert texts_of(path) == [*cells, counters, "Warnings", *warnings]


def test_a_long_table_says_what_it_leaves_out_unless_a_limit_asks_for_it(tmp_path):
    path, table = tmp_path / "out.md", pa.table({"key": [f"k{n}" for n in range(1200)]})
    sm.summarize(table, sm.Distinct("key"), by="key", output=path)
    assert "This leaves out 200 more groups; a .csv file has them all." in texts_of(path)
    sm.summarize(table, sm.Distinct("key"), by="key", limit=1200, wide=True, output=path)
    assert set(table["key"].to_pylist()) <= set(texts_of(path))


def test_jobs_with_large_outputs_write_their_leading_rows(write, tmp_path):
    path = tmp_path / "out.md"
    sm.wordcount(write("b a b c b a\n"), k=2, output=path)
    assert texts_of(path)[-5:-1] == ["b", "3", "a", "2"]
    texts = [write("one two three four five six seven", f"texts/{name}.txt") for name in "ab"]
    sm.similar(texts[0].parent, output=path)
    assert {"a.txt", "b.txt"} <= set(texts_of(path))
