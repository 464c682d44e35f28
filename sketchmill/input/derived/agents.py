"""These functions derive `browser`, `os`, `device` and `bot` from a user agent."""

import functools
import re
from typing import Any

import ua_parser
import ua_parser_rs
from ua_parser.regex import Resolver

from sketches._core.columns.spans import Spans
from sketchmill.input.derived.cache import ValueCache
from sketchmill.input.derived.evaluation import Inputs

_UNKNOWN, _SPIDER = "Other", "Spider"
"""These are ua-parser's families for an unknown agent, and for the device of a crawler."""
_DOMAINS = {
    "user_agent": ua_parser.Domain.USER_AGENT,
    "os": ua_parser.Domain.OS,
    "device": ua_parser.Domain.DEVICE,
}
_WILDCARD = r"[\s\S]*"
# Real agents are far shorter, and the limit bounds the time of Python's regular expressions.
_MAX_SEARCHED = 1000
_CONTACT = re.compile(r"https?://|\w@[\w-]+\.[a-z]{2}")
_LONE_PRODUCT = re.compile(r"[A-Za-z][\w.-]*/v?\d\S*")
_BROWSER_PRODUCT = re.compile(r"(?i)(mozilla|opera|firefox|chrome|safari|edge?|msie|lynx|w3m)\b")
_BOT_NAMES = (
    re.compile(r"(?i)(?:^|[ ;(])([a-z][\w.-]{0,40}(?:bot|spider|crawler))\b"),
    re.compile(r"compatible; ([A-Za-z][\w.-]{0,60})"),
    re.compile(r"^([A-Za-z][\w.-]{0,60})"),
)


def browser(inputs: Inputs) -> Spans:
    """Return the family of each agent's browser, such as "Chrome Mobile"."""
    return _FAMILIES["user_agent"].map_inputs(inputs)


def operating_system(inputs: Inputs) -> Spans:
    """Return the family of each agent's operating system, such as "Android"."""
    return _FAMILIES["os"].map_inputs(inputs)


def device(inputs: Inputs) -> Spans:
    """Return the family of each agent's device, such as "iPhone"."""
    return _FAMILIES["device"].map_inputs(inputs)


def bot(inputs: Inputs) -> Spans:
    """Return the name of each agent that is a crawler or a tool. It is missing for a browser."""
    return _BOTS.map_inputs(inputs)


@functools.cache
def _resolver(domain: str) -> Resolver:
    """Compile the patterns of one domain only, since those of devices take longest by far."""
    matchers = zip(_DOMAINS, ua_parser.load_lazy_builtins(), strict=True)
    wanted: Any = tuple(patterns if name == domain else [] for name, patterns in matchers)
    return Resolver(wanted)


def _family(domain: str, agent: str) -> str | None:
    if agent == "-":  # A table that was made from a log may keep the dash for a missing agent.
        return None
    found = getattr(_resolver(domain)(agent, _DOMAINS[domain]), domain)
    return found.family if found else _UNKNOWN


@functools.cache
def _crawlers() -> ua_parser_rs.UserAgentExtractor:
    """Return a matcher for the list of crawlers, whose `family` is the text that matched.

    The list's own functions try 1,500 patterns in turn, where this matcher has a prefilter.
    """
    from crawleruseragents import CRAWLER_USER_AGENTS_DATA

    patterns = (each["pattern"].partition(_WILDCARD) for each in CRAWLER_USER_AGENTS_DATA)
    return ua_parser_rs.UserAgentExtractor(
        (f"({name}){wildcard}{rest}", "$1", None, None, None, None)
        for name, wildcard, rest in patterns
    )


def _bot_name(agent: str) -> str | None:
    listed, agent = _crawlers().extract(agent), agent[:_MAX_SEARCHED]
    if listed:
        matched = re.sub(r"^https?://", "", listed.family).strip(" ;/")
        name = re.split(r"[/;()]", matched)[0].strip()
        # Some crawlers are listed by their home page, as YandexBot is by yandex.com/bots.
        return (re.search(r"\.\w+/", matched) and _stated_name(agent)) or name or _UNKNOWN
    # No browser gives a contact address, or is one product and nothing else.
    is_tool = _LONE_PRODUCT.fullmatch(agent) and not _BROWSER_PRODUCT.match(agent)
    if is_tool or _CONTACT.search(agent) or _family("device", agent) == _SPIDER:
        return _stated_name(agent) or _UNKNOWN
    return None


def _stated_name(agent: str) -> str | None:
    """Return the name that a crawler gives itself, unless that is only the name of a browser."""
    names = (found[1] for pattern in _BOT_NAMES if (found := pattern.search(agent)))
    return next((name for name in names if not _BROWSER_PRODUCT.match(name)), None)


_FAMILIES = {domain: ValueCache(functools.partial(_family, domain)) for domain in _DOMAINS}
_BOTS = ValueCache(_bot_name)
