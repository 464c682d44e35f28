"""This module recognizes the common, combined and vhost log formats of Apache and nginx.

Sites add values before the client and after the size. What those mean is judged from the sample.
"""

import dataclasses
import ipaddress
import re

from sketchmill.errors import param
from sketchmill.input.formats import catalog, combined_parser
from sketchmill.input.formats.combined_parser import HOST_SECOND, PROXY_SECOND, CombinedLayout
from sketchmill.input.formats.combined_tail import with_tail
from sketchmill.input.formats.defined_layout import layout_of
from sketchmill.input.layout import Field, Layout, Sample

_LINE = re.compile(
    r'(\S+ )?((\S+, )+(\S+ (?=\S+ - ))?)?\S+ (\S+ \S+|- [^\[]+) \[\d[^\]]{18,34}\] ".*" '
    r"(\d{3}|-) (\d+|-)( |$)"
)
SIGNATURES = (r'\S+ \S+ \S+ \[\d[^\]]{18,34}\] "[A-Z]+ [^"]+" \d{3} (\d+|-)( |$)',)
_TWO_WORDS = re.compile(r"([^\s,]+)(?:, [^\s,]+)* ([^\s,\[]+) - [^\s\[]+ \[")
_TAIL = re.compile(r'" (?:\d{3}|-) (?:\d+|-) (.+)')
_REQUEST_TIME = re.compile(r" \d{1,8}\.\d{3}")
_QUOTES_IN_COMBINED_LINE = 6


def score(sample: Sample) -> float:
    """Return the fraction of the sample's lines that are in one of these formats."""
    return sample.share_matching(_LINE)


def layout(sample: Sample) -> Layout:
    """Return the layout for a file in these formats, or in a vendor's extension of them."""
    found = _with_head(combined_parser.plain_layout(), sample.lines)
    # The two commonest forms need no judging, which would slow the reading of many small files.
    endings = set(map(_plain_ending, sample.lines))
    if endings <= {""}:
        return found
    if all(ending and _REQUEST_TIME.fullmatch(ending) for ending in endings):
        return dataclasses.replace(found, has_latency=True)
    tails = [tail[1] for tail in map(_TAIL.search, sample.lines) if tail]
    # Each vendor adds at least four values, so shorter lines do not load the definitions.
    if sample.options.format is None and any(_has_many_values(tail) for tail in tails):
        for definition in catalog.definitions(catalog.COMBINED):
            if definition.share(sample) >= score(sample) / 2 > 0:
                return layout_of(definition.best_form(sample), definition.name, sample)
    return with_tail(found, tails)


def _plain_ending(line: str) -> str | None:
    """Return what follows the agent, or None unless referrer and agent follow the size."""
    parts = line.split('"')
    is_plain = len(parts) == _QUOTES_IN_COMBINED_LINE + 1 and parts[2].count(" ") == 3
    return parts[-1] if is_plain else None


def _has_many_values(tail: str) -> bool:
    return tail.split('"', 4)[-1].count(" ") >= 4 or tail.endswith("ms")


def _address(word: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(word)
    except ValueError:
        return None


def _with_head(found: CombinedLayout, lines: list[str]) -> CombinedLayout:
    """Decide which word is the client, if the lines have two words before the ident."""
    lines_to_judge = (line for line in lines if not line.startswith(" - ", line.find(" ")))
    pairs = [pair.groups() for pair in map(_TWO_WORDS.match, lines_to_judge) if pair]
    if 2 * len(pairs) <= len(lines):
        return found
    firsts, seconds = (
        {word for word in words if word != "-"} for words in zip(*pairs, strict=True)
    )
    if not firsts or not all(map(_address, firsts)):
        return found
    remedy = f"if that is wrong, paste the server's format into {param('log_format')}"
    if 2 * sum(_address(word) is None for word in seconds) >= len(seconds):
        guess = (
            f"the first word of a line was read as the client, and the next as the host; {remedy}"
        )
        return dataclasses.replace(found, head=HOST_SECOND, notices=(("client", guess),))
    # A server or a proxy has fewer addresses than its clients, and usually private ones.
    if _variety(firsts) <= _variety(seconds):
        guess = f"lines begin with two addresses, and the second was read as the client; {remedy}"
        return dataclasses.replace(found, notices=(("client", guess),))
    guess = f'lines begin with two addresses, which were read as "client" and "proxy"; {remedy}'
    fields = found.fields | {"vhost": Field.of("no vhost"), "proxy": Field.of("host")}
    return dataclasses.replace(
        found, fields=fields, head=PROXY_SECOND, notices=(("client", guess), ("proxy", guess))
    )


def _variety(words: set[str]) -> tuple[int, bool]:
    """Return the number of addresses, and whether any is outside the ranges of local networks."""
    local = re.compile(r"10\.|127\.|192\.168\.|172\.(1[6-9]|2\d|3[01])\.|::1$|f[cd]")
    return len(words), not all(map(local.match, words))
