"""A small file is read and decompressed whole, so that it is opened only once."""

import io
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

from sketchmill.input.files.compression import MAGIC_BYTES, codec_of, gunzipped, stated_gzip_size
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import read_whole

SMALL_BYTES = 1 << 20
"""Up to this size, opening a file on its own takes longer than parsing it."""
MIN_NEIGHBOURS = 8
"""A task with fewer files than this would gain less than it takes to compare them."""
_MAX_PACKED_BYTES, _MAX_BATCH_FILES = SMALL_BYTES // 4, 256

Item = TypeVar("Item")


class SmallFile(NamedTuple):
    """A SmallFile is a file whose bytes are in memory."""

    file: InputFile
    raw: bytes
    text: bytes | None
    """These are the decompressed bytes, unless they are damaged, too many or not plainly lines."""
    outline: bytes | int = 0
    """This is equal for files that detection would not tell apart, or 0 if that is not known."""


Loaded: TypeAlias = tuple[Item, SmallFile | None]


def load_small(file: InputFile) -> SmallFile | None:
    """Read a file if it is small. Return None too if that fails, which `Source` then explains."""
    [[(_, small)]] = load_in_batches([(None, file)])
    return small


def load_in_batches(files: Iterable[tuple[Item, InputFile | None]]) -> Iterator[list[Loaded[Item]]]:
    """Replace each file with what `load_small` gives, in batches of about SMALL_BYTES of text.

    A call of a kernel or a codec for each file would make the threads wait for each other.
    """
    batch: list[Loaded[Item]] = []
    packed: dict[int, int] = {}
    size = 0
    for item, file in files:
        small, own_size = None, 0
        if file and (raw := _read(file)):
            stated = stated_gzip_size(raw) if len(raw) <= _MAX_PACKED_BYTES else 0
            if 0 < stated <= SMALL_BYTES:
                small, own_size = SmallFile(file, raw, None), stated
                packed[len(batch)] = stated
            else:
                small = _with_text(file, raw, _decompressed(raw, file.name))
                own_size = len(small.text or b"")
        batch.append((item, small))
        size += own_size or SMALL_BYTES
        if size >= SMALL_BYTES or len(batch) == _MAX_BATCH_FILES:
            yield _unpacked(batch, packed)
            batch, packed, size = [], {}, 0
    if batch:
        yield _unpacked(batch, packed)


def _unpacked(batch: list[Loaded[Item]], sizes: dict[int, int]) -> list[Loaded[Item]]:
    """Give the gzip files of a batch their text. `sizes` has what they state, by their index."""
    files = {index: small for index in sizes if (small := batch[index][1])}
    texts = gunzipped([each.raw for each in files.values()], [*sizes.values()]) if files else None
    for number, (index, (file, raw, *_)) in enumerate(files.items()):
        text = texts[number] if texts else _decompressed(raw, file.name)
        batch[index] = batch[index][0], _with_text(file, raw, text)
    return batch


def _read(file: InputFile) -> bytes | None:
    if not 0 < file.size <= SMALL_BYTES or (file.member and file.member.damage):
        return None
    try:
        raw = read_whole(file)
    except OSError:
        return None
    return raw if len(raw) == file.size else None


def _with_text(file: InputFile, raw: bytes, text: bytes) -> SmallFile:
    # NUL bytes show binary data, UTF-16, or a hole that rotation has left.
    return SmallFile(file, raw, text if b"\n" in text and b"\0" not in text else None)


def _decompressed(raw: bytes, name: str) -> bytes:
    """Return the decompressed bytes of a file, or none if they are damaged or too many."""
    if (codec := codec_of(raw[:MAGIC_BYTES], name)) is None:
        return raw
    if len(raw) > _MAX_PACKED_BYTES:
        return b""
    blocks, size = [], 0
    try:
        for block in codec.decompress(io.BytesIO(raw), len(raw)):
            blocks.append(block)
            if (size := size + len(block)) > SMALL_BYTES:
                return b""
    except OSError:
        return b""
    return b"".join(blocks)
