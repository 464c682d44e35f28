"""This module derives `country`, from the registries' allocations or from the user's database."""

import functools
import ipaddress

from sketchmill.input.derived.cache import ValueCache, distinct_values
from sketchmill.input.derived.evaluation import Inputs, labels
from sketchmill.input.derived.geoip import GeoDatabase
from sketchmill.input.values import web
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import as_text

_MAPPED_PREFIX = "::ffff:"


def country(inputs: Inputs) -> Spans:
    """Return the ISO 3166 code of each address. It is missing for a private or unknown one."""
    addresses = as_text(web.address(inputs.values))[0]
    if database := inputs.options.geoip:
        return _cache_of(database).map(addresses)
    import iptocc

    # One call for a whole list takes less time for each address than a cache would.
    distinct, indices = distinct_values(addresses)
    texts = distinct.to_pylist()
    if distinct.null_count or ":" in "".join(texts):
        texts = [text if text and ":" not in text else _unmapped(text) for text in texts]
    return labels(iptocc.country_code(texts), indices)


@functools.lru_cache(2)
def _cache_of(database: GeoDatabase) -> ValueCache:
    find_country = database.open()
    return ValueCache(lambda address: find_country(_unmapped(address)))


def _unmapped(address: str | None) -> str:
    """Return an address, in IPv4's form if it is an IPv4 address as a dual-stack server logs it."""
    if not address or ":" not in address or ":ffff:" not in address.lower():
        return address or ""
    if address.startswith(_MAPPED_PREFIX) and "." in address:
        return address.removeprefix(_MAPPED_PREFIX)
    try:
        return str(ipaddress.IPv6Address(address).ipv4_mapped or address)
    except ValueError:
        return ""
