"""The HTML report is one file, which needs no network."""

import base64
import hashlib
from importlib.resources import files
from typing import BinaryIO

import jinja2
from markupsafe import Markup

from sketchmill.report.contents import contents_of
from sketchmill.report.limits import Limits
from sketchmill.writers.document import Document
from sketchmill.writers.text_formats import as_utf8

_MAX_BYTES = 1_000_000


def write_page(document: Document, file: BinaryIO) -> None:
    """Write the report of a document to an open file."""
    file.write(as_utf8(_page_of(document)))


def _page_of(document: Document) -> str:
    """Return the page of a document, with its styles and scripts inside it.

    A page that would have a megabyte or more is made again with fewer rows and shorter texts.
    """
    folder, limits = files("sketchmill.report"), Limits()
    scripts = [(folder / name).read_text("utf-8") for name in ("charts.js", "tables.js")]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string((folder / "page.html").read_text("utf-8"))
    while True:
        page = template.render(
            style=Markup((folder / "style.css").read_text("utf-8")),
            scripts=list(map(Markup, scripts)),
            # Should anything slip through the escaping, the browser still runs only these scripts.
            script_sources=" ".join(f"'sha256-{_digest(script)}'" for script in scripts),
            limits=limits,
            text=limits.text,
            **contents_of(document, limits),
        )
        if len(page.encode()) < _MAX_BYTES:
            return page
        limits = limits.tighter()


def _digest(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
