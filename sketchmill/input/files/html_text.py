"""This module extracts the visible text from an HTML page."""

import re
from html.parser import HTMLParser

EXTENSIONS = re.compile(r"\.(x?html?)(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)
START = (
    r"(?i)^\s*(<\?xml[^>]*>\s*)?<(!doctype html|!--|(html|head|body|meta|title|div|p|h[1-6]|span|a"
    r"|b|i|ul|ol|table|article|section|main|header|nav|script|style|img|br)[\s/>])"
)
"""This pattern matches the start of an HTML page. It is valid in both Python and Arrow (RE2)."""

_HIDDEN_TAGS = frozenset({"script", "style", "template", "noscript"})
# These tags can appear inside a word. Any other tag ends the word.
_INLINE_TAGS = frozenset(
    {
        "a", "abbr", "b", "bdi", "bdo", "big", "cite", "code", "del", "em", "font", "i", "ins",
        "kbd", "mark", "s", "small", "span", "strong", "sub", "sup", "tt", "u", "var", "wbr",
    }
)  # fmt: skip


def visible_text(page: str) -> str:
    """Return the text that a browser would show, without tags, scripts and styles."""
    parser = _TextParser()
    parser.feed(page)
    parser.close()
    return "".join(parser.pieces).replace("\N{SOFT HYPHEN}", "")


class _TextParser(HTMLParser):
    """A _TextParser collects the visible pieces of text in a page."""

    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self._hidden_depth = 0

    def handle_starttag(self, tag: str, attrs: object) -> None:
        """Begin an element, which may hide its content or end the current word."""
        self._hidden_depth += tag in _HIDDEN_TAGS
        self._separate(tag)

    def handle_endtag(self, tag: str) -> None:
        """End an element, which may also end the current word."""
        self._hidden_depth = max(self._hidden_depth - (tag in _HIDDEN_TAGS), 0)
        self._separate(tag)

    def handle_data(self, data: str) -> None:
        """Keep a piece of text, unless it is inside a hidden element."""
        if not self._hidden_depth:
            self.pieces.append(data)

    def parse_marked_section(self, i: int, report: bool = True) -> int:
        """Treat `<![` as a comment, as browsers do. The base class raises on unknown sections."""
        return self.parse_bogus_comment(i)

    def _separate(self, tag: str) -> None:
        if tag not in _INLINE_TAGS:
            self.pieces.append(" ")
