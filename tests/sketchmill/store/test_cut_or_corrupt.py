"""Corruption must not pass for a cut, after which a store counts the lines before it."""

import bz2
import io
import lzma
import random

import cramjam
import pytest

import sketchmill as sm
from sketchmill.input.files.compression import (
    CorruptionError,
    DamageError,
    TruncatedError,
    codec_of,
    zstd,
)
from tests.sketchmill.input.files.test_codecs import WRITERS
from tests.sketchmill.store.folders import noisy

LOG = noisy(1500, 16)
MARKED = {
    "xz": lambda data: lzma.compress(data, preset=0),
    "bz2": lambda data: bz2.compress(data, 1),
    "lz4": WRITERS["lz4-frames"],
}
ALL = MARKED | WRITERS | {"zst": zstd.compress}


def damage_of(data, name):
    with pytest.raises(DamageError) as raised:
        list(codec_of(data[:512], name).decompress(io.BytesIO(data), len(data)))
    return raised.value


def ingest(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    store = sm.Store(tmp_path / "store")
    return store.ingest(tmp_path / name, [sm.Distinct("path")], window="1d")


@pytest.mark.parametrize("name", MARKED)
def test_a_file_with_its_end_mark_is_corrupt(name):
    packed = MARKED[name](LOG)
    for lost in (16, 64, 512, 2048):
        assert isinstance(damage_of(packed[: -40 - lost] + packed[-40:], name), CorruptionError)


@pytest.mark.parametrize("name", ALL)
def test_a_cut_file_is_not_called_corrupt(name):
    packed = ALL[name](LOG)
    for lost in [1, 2, 3, 5, 9, 13, *random.Random(1).sample(range(20, 9000), 5)]:
        assert isinstance(damage_of(packed[:-lost], name), TruncatedError)


def test_a_store_holds_back_a_new_corrupt_archive_and_counts_it_once_restored(tmp_path):
    packed = MARKED["xz"](LOG)
    result = ingest(tmp_path, "a.xz", packed[:-600] + packed[-40:])
    assert (result.input["records"], len(result.input["damaged"])) == (0, 1)
    assert ingest(tmp_path, "a.xz", packed).input["records"] == 1500


@pytest.mark.parametrize("name", ["hadoop.deflate", "hadoop.lz4", "hadoop.snappy"])
def test_a_store_counts_nothing_before_a_cut_that_cannot_be_trusted(tmp_path, name):
    packed = WRITERS[name](LOG)
    assert "ends early, or is corrupt" in str(damage_of(packed[:-30], name))
    result = ingest(tmp_path, name, packed[:-30])
    assert result.input["records"] == 0
    assert any("waits for a later run" in each for each in result.warnings)
    assert ingest(tmp_path, name, packed).input["records"] == 1500


@pytest.mark.parametrize("position", [10, 13], ids=["kind", "length"])
def test_a_flipped_bit_in_the_header_of_a_snappy_chunk_is_corruption(position):
    packed = bytearray(cramjam.snappy.compress(LOG))
    packed[position] ^= 0x80
    assert isinstance(damage_of(bytes(packed), "a.sz"), CorruptionError)


def test_padding_between_snappy_chunks_is_skipped():
    packed = bytes(cramjam.snappy.compress(LOG)) + b"\xfe\x08\0\0" + bytes(8)
    assert b"".join(codec_of(packed).decompress(io.BytesIO(packed), len(packed))) == LOG
