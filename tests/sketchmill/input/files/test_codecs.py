"""These tests cover Hadoop's codecs, snappy's framing format and LZ4 frames."""

import contextlib
import io
import random
import zlib

import cramjam
import pyarrow as pa
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from sketchmill.input.files.compression import DamageError, TruncatedError, codec_of
from tests.logs import line

TEXT = "".join(f"{line(size=n * 7919)}\n" for n in range(3000)).encode()


def hadoop(codec):
    """Write as Hadoop's BlockCompressorStream does, with Arrow's codecs rather than cramjam's."""

    def compress(data, step=30_000):
        parts = []
        for start in range(0, len(data), 3 * step):
            block = data[start : start + 3 * step]
            parts.append(len(block).to_bytes(4))
            for first in range(0, len(block), step):
                chunk = pa.compress(block[first : first + step], codec, asbytes=True)
                parts += [len(chunk).to_bytes(4), chunk]
        return b"".join(parts) + bytes(4)

    return compress


def in_frames(compress):
    return lambda data, step=200_000: b"".join(
        bytes(compress(data[start : start + step])) for start in range(0, len(data), step)
    )


WRITERS = {
    "hadoop.snappy": hadoop("snappy"),
    "hadoop.lz4": hadoop("lz4_raw"),
    "hadoop.deflate": in_frames(zlib.compress),
    "lz4-frames": in_frames(cramjam.lz4.compress),
    "snappy-frames": in_frames(cramjam.snappy.compress),
}


def blocks(data, name):
    codec = codec_of(data[:512], name)
    return codec.decompress(io.BytesIO(data + b"appended later"), len(data)) if codec else [data]


@pytest.mark.parametrize("name", WRITERS)
@seed(1)
@settings(max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.binary(min_size=1), st.integers(1, 300)), min_size=1),
    st.integers(50, 9000),
)
def test_any_bytes_come_back(name, runs, step):
    data = b"".join(text * count for text, count in runs)
    assert b"".join(blocks(WRITERS[name](data, step), name)) == data


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_gives_a_prefix_and_is_reported(name, sketchmill, write):
    packed, found = WRITERS[name](TEXT), bytearray()
    assert sketchmill("top", write(packed, name), "--field", "path").items("top") == {"/a": 3000}
    with pytest.raises(TruncatedError):
        list(map(found.extend, blocks(packed[:-30], name)))
    assert TEXT.startswith(found)
    assert len(found) > len(TEXT) / 2


@pytest.mark.parametrize("name", WRITERS)
def test_mutated_bytes_raise_only_damage(name):
    rng, packed, intact = random.Random(2), WRITERS[name](TEXT[:3000], 700), 0
    for _ in range(300):
        data = bytearray(packed)
        data[rng.randrange(rng.choice([20, len(data)]))] ^= rng.randrange(1, 256)
        with contextlib.suppress(DamageError):
            assert sum(map(len, blocks(bytes(data), name))) < 100_000
            intact += 1
    assert intact < 300


@pytest.mark.parametrize(
    "head",
    [b"x^2 + y^2\n", "xÚ a\n".encode("latin-1"), "a,b\n".encode("utf-32-be"), bytes(3) + TEXT[:99]],
)
def test_text_is_not_taken_for_a_codec(head):
    assert codec_of(head, "input.log") is None
