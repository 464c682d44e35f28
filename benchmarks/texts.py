"""Seeded prose and web pages, and what the benchmarks of the shuffle jobs share."""

import argparse
import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from benchmarks.access_logs import as_bytes
from benchmarks.harness import generated, peak_memory, print_table, whole_process

_VOCABULARY, _LINE_WORDS, _STEP_LINES = 500_000, 12, 100_000
_LETTERS = list("eeeettttaaaoooiiinnnssshhhrrrddllcumwfgypbvkxz" * 8 + "éüñ")
_PAGE_WORDS, _FOOTER_WORDS, _SITE_PAGES, _COPIED_SHARE = 300, 30, 100, 0.2


def scale_option(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scale", type=float, default=1, help="the share of the full input")
    return parser


def print_memory(
    title: str, commands: Mapping[str, Sequence[object]], check: Callable[[str, dict], object]
) -> dict[str, float]:
    """Run each command in processes of its own. Returns each one's peak for a worker, in MB."""
    rows, workers = [], {}
    for name, command in commands.items():
        with peak_memory() as peaks:
            found = whole_process(*command)
        check(name, found)
        workers[name] = peaks["worker"]
        rows.append([name, f"{peaks['worker']:.0f}", f"{peaks['driver']:.0f}"])
    print_table(title, ["input", "Python worker, MB", "Python driver, MB"], rows)
    return workers


def prose(size: int) -> Path:
    """Lines of words by Zipf's law, with capitals, punctuation, apostrophes and some accents."""

    def write(path: Path) -> None:
        random, words = np.random.default_rng(1), _vocabulary()
        forms = [words, compute.utf8_capitalize(words)]
        forms += [compute.binary_join_element_wise(words, mark, "") for mark in ",."]
        spellings = pa.concat_arrays(forms)
        with path.open("wb") as file:
            while (left := size - file.tell()) > 0:
                shape = (_STEP_LINES, _LINE_WORDS)
                form = random.choice(4, shape, p=[0.8, 0.08, 0.07, 0.05])
                lines = _joined(spellings, _ranks(random, shape) + _VOCABULARY * form)
                data = as_bytes(lines, "\n")
                file.write(data[: data.find(b"\n", left - 1) + 1 or None])

    return generated(f"prose-{size}.txt", write)


def pages(count: int) -> Path:
    """JSON lines with an id and a text. A site's pages share a footer, as in a crawl; and a fifth
    of all pages are copies of another with up to 8 words changed, which straddles 0.8.
    """

    def write(path: Path) -> None:
        random = np.random.default_rng(2)
        ranks = _ranks(random, (count, _PAGE_WORDS))
        sites = -(-count // _SITE_PAGES)
        ranks[:, -_FOOTER_WORDS:] = _ranks(random, (sites, _FOOTER_WORDS))[
            random.integers(0, sites, count)
        ]
        for page in np.flatnonzero(random.random(count) < _COPIED_SHARE)[1:]:
            ranks[page], changes = ranks[random.integers(page)], random.integers(9)
            ranks[page, random.integers(0, _PAGE_WORDS, changes)] = _ranks(random, (changes,))
        texts = _joined(_vocabulary(), ranks)
        path.write_bytes(as_bytes('{"id": "p', np.arange(count), '", "text": "', texts, '"}\n'))

    return generated(f"pages-{count}.jsonl", write)


@functools.cache
def _vocabulary() -> pa.Array:
    """The commoner a word, the shorter."""
    random = np.random.default_rng(0)
    lengths = (1.5 + 0.5 * np.log(np.arange(1, _VOCABULARY + 1))).astype(int)
    offsets = np.cumsum([0, *lengths + random.integers(0, 3, _VOCABULARY)])
    letters = pa.array(_LETTERS).take(random.integers(0, len(_LETTERS), offsets[-1]))
    stems = compute.binary_join(pa.ListArray.from_arrays(offsets, letters), "")
    endings = pa.array(["", "'s"]).take((random.random(_VOCABULARY) < 0.02).view("i1"))
    return compute.binary_join_element_wise(stems, endings, "")


def _ranks(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (_VOCABULARY ** random.random(shape)).astype(np.int32) - 1


def _joined(words: pa.Array, ranks: np.ndarray) -> pa.Array:
    offsets = np.arange(len(ranks) + 1) * ranks.shape[1]
    return compute.binary_join(pa.ListArray.from_arrays(offsets, words.take(ranks.ravel())), " ")
