"""These rules choose the files that a store holds back, from the counts of each file."""

from collections.abc import Collection

from sketchmill.input.scan_stats import ScanStats

# Up to this many rejected records in one file are judged by their share of the whole run, because
# the new part of a quiet log may be only a line or two.
_FEW_REJECTED = 10


def only_ignored(stats: ScanStats, new: Collection[str]) -> list[str]:
    """Return the files in which all lines that were read are of another kind than expected."""
    return [
        each
        for each, count in stats.ignored_in.items()
        if count > (0 if each in new else _FEW_REJECTED) and not stats.parsed_in[each]
    ]


def over_limit(stats: ScanStats, max_rejected: float, new: Collection[str]) -> list[str]:
    """Return the files to hold back. Nothing has been counted yet of those in `new`."""
    parsed, rejected = stats.parsed_in, stats.rejected_in
    over = [each for each, n in rejected.items() if n > max_rejected * (n + parsed[each])]
    unread = {each for each in new if not parsed[each]}
    bad = {each for each in over if rejected[each] > _FEW_REJECTED or each in unread}
    others = sum(n for each, n in rejected.items() if each not in bad)
    records = others + sum(n for each, n in parsed.items() if each not in bad)
    return over if others > max_rejected * records else sorted(bad)


FileStats, FileCountingReader = ScanStats, True  # SHIM
ScanStats.only_ignored, ScanStats.over_limit = only_ignored, over_limit  # SHIM
