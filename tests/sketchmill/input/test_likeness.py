"""A small file gets a neighbour's layout only if its own detection would find the same."""

import os
import random
import re
from pathlib import Path

import pytest

from sketchmill.input.detect.formats import detect
from sketchmill.input.detect.samples import parsed_share
from sketchmill.input.files.joined import essence_of
from sketchmill.input.files.small_files import SmallFile, load_small
from sketchmill.input.files.source import Source
from sketchmill.input.formats import catalog
from sketchmill.input.likeness import NeighbourLayouts
from sketchmill.input.options import ReadOptions
from sketchmill.input.request import ScanRequest
from sketchmill.storage.listing import InputFile
from tests.sketchmill.input.application_lines import LINES
from tests.sketchmill.input.samples import SAMPLES
from tests.sketchmill.input.small_logs import FAMILIES, text_of

ROUNDS = int(os.environ.get("SKETCHMILL_FOLDERS", 48)) // 16
VALUE = re.compile(rb'[^\s",:=\[\]{}]+')
OTHER_VALUES = b"- 0 7 200 404.0 0.25 1.50 0.250 12345678901 250ms ms /a a 10.0.0.1 GET".split()


def passed_on(named_texts):
    """Read texts as neighbours, check each layout that is passed on, and return their number."""
    neighbours, count = NeighbourLayouts(ScanRequest(ReadOptions(), ())), 0
    files = (
        SmallFile(InputFile(name, "/a", len(text), 0, named=False), text, text)
        for name, text in named_texts
    )
    for text, small in neighbours.outlined([(each.text, each) for each in files]):
        given, detected = neighbours.layout_of(small)
        if given and not detected and parsed_share(given, text[given.header_bytes :]) == 1:
            own = detect(Source(small.file, None, small), ReadOptions())
            assert described(given) == described(own), text
            count += 1
    return count


def described(layout):
    """Describe a layout in text, because the partial functions of fields are never equal."""
    parts = vars(essence_of(layout)) | {"fields": sorted(layout.fields.items())}
    return type(layout), re.sub(r" at 0x\w+", "", repr(parts))


def known_texts():
    """Yield the name and the text of each case file, and of the samples of every format."""
    for path in sorted(Path(__file__).parent.glob("*cases/*")):
        small = load_small(InputFile(path.name, str(path), path.stat().st_size, 0))
        if small and small.text:
            yield path.name, b"".join(small.text.splitlines(keepends=True)[:60])
    for name, (_, header, record, _) in SAMPLES.items():
        yield f"a.{name}", "\n".join([*header, record, ""]).encode()
    for folder in catalog.FOLDERS:
        for definition in catalog.definitions(folder):
            yield from (("a", f"{each.text.rstrip()}\n".encode()) for each in definition.examples)
    yield from (("a", f"{line}\n".encode()) for line, *_ in LINES.values())


def with_another_value(r, text):
    """Replace one value, wherever it stands in a text."""
    old, new = r.choice(VALUE.findall(text) or [b""]), r.choice(OTHER_VALUES)
    return VALUE.sub(lambda found: new if found[0] == old else found[0], text)


@pytest.mark.parametrize("family", FAMILIES)
def test_kinds_of_files_that_are_nearly_alike(family):
    r, (extension, kinds) = random.Random(2), FAMILIES[family]
    texts = [(f"a.{extension}", text_of(r, kind)) for kind in kinds * 2 * ROUNDS]
    r.shuffle(texts)
    assert passed_on(texts)


def test_every_sample_and_case_beside_itself_with_other_values():
    r, texts = random.Random(3), []
    for name, text in known_texts():
        texts += [(name, text), *((name, with_another_value(r, text)) for _ in range(ROUNDS))]
    assert passed_on(texts) > 100
