"""The check that probabilistic bounds hold as often as they say."""

from scipy.stats import binom

FALSE_ALARM = 1e-4


def covers(estimates, truths):
    """False if so few bounds hold that true ones would do as badly once in 10,000 times."""
    pairs = list(zip(estimates, truths, strict=True))
    held = sum(estimate.lower <= truth <= estimate.upper for estimate, truth in pairs)
    stated = sum(estimate.confidence for estimate, _ in pairs) / len(pairs)
    return held >= binom.ppf(FALSE_ALARM, len(pairs), stated)


def filled(sketch, values, weights=None):
    sketch.update_many(values, weights)
    return sketch


def merged(prototype, parts, spawn=True):
    """A balanced tree of merges, which is the hardest on most sketches."""
    level = [filled(prototype.spawn(n if spawn else 0), part) for n, part in enumerate(parts)]
    while len(level) > 1:
        pairs = [level[n : n + 2] for n in range(0, len(level), 2)]
        level = [pair[0].merge(pair[1]) if len(pair) == 2 else pair[0] for pair in pairs]
    return level[0]
