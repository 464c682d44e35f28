"""Words, shingles and similarity in plain Python, to hold the compiled ones to."""

import itertools
import re
import unicodedata

IGNORABLE = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2065\u20e3\u3164\ufe00-\ufe0f\uffa0"
    "\ufff0-\ufff8\U000e0000-\U000e0fff]"
)


def words(text, keep_case=False):
    text = IGNORABLE.sub("", text.replace("\u200b", " "))
    text = "".join(each for each in text if unicodedata.category(each) != "Cf")

    def folded(word):
        return word.replace("\u0130", "i").lower().replace("i\u0307", "i")

    def kind(character):
        category = unicodedata.category(character)
        if category[0] in "LM" or category == "Nd":
            return "w"
        return "'" if character in "'\u2019" else " "

    found = re.finditer(r"w+(?:'w+)*", "".join(map(kind, text)))
    spellings = (text[each.start() : each.end()].replace("\u2019", "'") for each in found)
    return [unicodedata.normalize("NFC", each if keep_case else folded(each)) for each in spellings]


def runs(units, length):
    return [units[start : start + length] for start in range(len(units) - length + 1)]


def shingles(text, length=5, characters=False):
    units = " ".join(words(text)) if characters else tuple(words(text))
    return set(runs(units, min(length, len(units)))) if units else set()


def similar_pairs(texts, threshold, **shingling):
    """By brute force, from {id: text}."""
    sets = {name: shingles(text, **shingling) for name, text in texts.items()}
    pairs = itertools.combinations(sorted(name for name in sets if sets[name]), 2)
    found = {(a, b): len(sets[a] & sets[b]) / len(sets[a] | sets[b]) for a, b in pairs}
    return {pair: similarity for pair, similarity in found.items() if similarity >= threshold}


def components(pairs):
    groups = {}
    for a, b in pairs:
        joined = groups.get(a, {a}) | groups.get(b, {b})
        groups.update(dict.fromkeys(joined, joined))
    return {frozenset(group) for group in groups.values()}


def prose(random, length):
    return [f"w{number}" for number in random.integers(0, 5000, length)]


def edited(random, text, changes):
    copy = list(text)
    for place in random.integers(0, len(copy), changes):
        copy[place] = f"x{random.integers(10**9)}"
    return copy
