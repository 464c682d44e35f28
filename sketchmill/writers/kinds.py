"""The kinds of file that a result can be written to. `--help` imports this, so it stays light."""

import os

OUTPUT_KINDS = {
    ".json": "sketchmill.writers.text_formats:JSON.write",
    ".jsonl": "sketchmill.writers.text_formats:JSON_LINES.write",
    ".csv": "sketchmill.writers.text_formats:CSV.write",
    ".parquet": "sketchmill.writers.arrow_tables:write_parquet",
    ".html": "sketchmill.report.page:write_page",
    ".md": "sketchmill.writers.markdown:write_markdown",
    ".prom": "sketchmill.writers.prometheus:write_prometheus",
}
"""For each extension, the function that writes a Document to an open binary file."""

EXTENSIONS = tuple(OUTPUT_KINDS)

EXTENSIONS_TEXT = f"{', '.join(EXTENSIONS[:-1])} or, for measures, .prom"
"""The extensions as a help text lists them."""

ROW_EXTENSIONS = (".csv", ".jsonl", ".parquet")
"""The kinds that hold rows alone, without the counters and warnings of a run."""


def extension_of(path: str) -> str:
    """Return the extension of a path in lower case, with its dot."""
    return os.path.splitext(path)[1].lower()


def is_report(path: str | None) -> bool:
    """Tell whether a path names an HTML report."""
    return path is not None and extension_of(path) == ".html"


def is_for_people(path: str) -> bool:
    """Tell whether a file shows only the leading rows, so that the driver alone writes it."""
    return extension_of(path) in (".html", ".md")


def is_prometheus(path: str | None) -> bool:
    """Tell whether a path names a file for Prometheus's textfile collector."""
    return path is not None and extension_of(path) == ".prom"
