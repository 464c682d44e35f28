"""A web log seldom names its site, so this module infers which referring hosts are its own."""

import re
from collections import Counter
from collections.abc import Iterable

from sketches import MisraGries

_URL = re.compile(r"(?i)https?://([^/:?#]+)(?::\d+)?(/[^?#]+)")
# One path such as /search may be a page of another site too.
_MIN_SHARED_PAGES = 2


def own_hosts(
    referrers: MisraGries,
    vhosts: MisraGries,
    of_assets: MisraGries,
    pages: MisraGries,
    urls: Iterable[str],
) -> tuple[list[str], str | None]:
    """Return the referring hosts that are the site itself, and the name of the rule that says so.

    The sketches count referring hosts, virtual hosts, the hosts that refer to assets, and paths.
    """
    hosts = [str(host) for host, _ in referrers.top(referrers.capacity)]
    parts = {(_site(found[1]), found[2]) for url in urls if (found := _URL.match(url))}
    shared = Counter(site for site, path in parts if pages.estimate(path).lower)
    # A page loads its own images and styles, unless another site links to them.
    loading = [site for site, n in _by_site(of_assets).items() if 2 * n > of_assets.total]
    leading = [site for site, _ in _by_site(referrers).most_common(1)]
    rules = {
        "vhost": set(_by_site(vhosts)),
        "pages": {site for site, count in shared.items() if count >= _MIN_SHARED_PAGES},
        "assets": set(loading) & set(leading),
    }
    for rule, sites in rules.items():
        if own := [host for host in hosts if _site(host) in sites]:
            return own, rule
    return [], None


def _by_site(hosts: MisraGries) -> Counter[str]:
    counts = Counter[str]()
    for host, found in hosts.top(hosts.capacity):
        counts[_site(str(host))] += int(found.lower)
    return counts


def _site(host: str) -> str:
    return host.lower().partition(":")[0].removeprefix("www.")
