"""This module decompresses files in bounded memory.

The codec is recognized by the first bytes. A file may consist of several concatenated members.
"""

import bz2
import functools
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

from isal import igzip_lib

from sketchmill.input.files import block_codecs
from sketchmill.input.files.damage import CorruptionError, TruncatedError

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

_INPUT_BYTES = 1 << 18
_OUTPUT_BYTES = 1 << 18
_SALVAGE_BYTES = 16
# This is the largest window that `zstd --long=31` writes.
_ZSTD_OPTIONS: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}
# The stubs of isal declare IsalError as an instance, so the type has to be Any.
_DECOMPRESSOR_ERRORS: tuple[Any, ...] = (
    OSError,
    EOFError,
    lzma.LZMAError,
    zstd.ZstdError,
    igzip_lib.IsalError,
)


class Codec(NamedTuple):
    """A Codec describes one compression format."""

    name: str
    decompress: Callable[[BinaryIO, int], Iterator[bytes]]
    """This function decompresses the first bytes of a file, up to a size, and yields blocks.

    If the data is damaged, it yields what it can decode before the damage, and raises DamageError.
    """
    shows_corruption: bool = True
    """If this is false, corrupt data may decode to wrong lines and then seem to end early."""

    @classmethod
    def incremental(cls, name: str, decompressor: Callable[[], Any]) -> "Codec":
        """Return the codec of decompressors that have the interface of `bz2.BZ2Decompressor`."""
        return cls(name, functools.partial(_decompress, _Decoder(name, decompressor)))


class _Decoder(NamedTuple):
    name: str
    decompressor: Callable[[], Any]


def codec_of(head: bytes, name: str = "") -> Codec | None:
    """Return the codec of a file with these first bytes and this name, or None if it has none."""
    for magic, codec in _BY_MAGIC:
        if re.match(magic, head):
            return codec
    if _is_zlib(head, name):
        return _ZLIB
    # Hadoop's LZ4 has no magic number, but it begins with a length, whose first byte is small.
    if re.search(r"\.lz4(\.\d+)?$", name) and head[:1] < b"\x09" and head[4:5] < b"\x05":
        return _HADOOP_LZ4 if any(head[:4]) else None
    if block_codecs.is_hadoop_snappy(head):
        return _HADOOP_SNAPPY
    return None


def _is_zlib(head: bytes, name: str) -> bool:
    """Tell whether a file is a zlib stream, whose header of two bytes could also begin a text."""
    if not re.match(rb"x[\x01\x5e\x9c\xda]", head):
        return False
    if name.endswith((".deflate", ".zz", ".zlib")):
        return True
    trial = zlib.decompressobj()
    try:
        trial.decompress(head)
    except zlib.error:
        return False
    # A few bytes of text may decode by chance, but they do not end in a correct checksum.
    return trial.eof or (len(head) >= 256 and not head.isascii())


def _decompress(codec: _Decoder, file: BinaryIO, size: int) -> Iterator[bytes]:
    delivered = 0
    try:
        for block in _blocks(file, size, codec, None):
            delivered += len(block)
            yield block
    except TruncatedError:
        from sketchmill.input.files.end_marks import early_end

        raise early_end(codec.name, file, size) from None
    except CorruptionError:
        # A decompressor discards the output of the call that fails. To salvage that output, read
        # the file again and approach the damage in very small steps.
        for block in _blocks(file, size, codec, delivered):
            yield block[delivered:]
            delivered = max(delivered - len(block), 0)
        raise


def _blocks(
    file: BinaryIO, size: int, codec: _Decoder, salvage_from: int | None
) -> Iterator[bytes]:
    """Yield decompressed blocks, in very small steps from the output position `salvage_from`."""
    file.seek(0)
    decompressor, pending, produced = codec.decompressor(), b"", 0
    while True:
        if not pending and (decompressor is None or decompressor.needs_input):
            salvaging = salvage_from is not None and produced + 4 * _OUTPUT_BYTES > salvage_from
            pending = file.read(min(_SALVAGE_BYTES if salvaging else _INPUT_BYTES, size))
            size -= len(pending)
        ended = not pending and (decompressor is None or decompressor.needs_input)
        if decompressor is None:
            if ended:
                return
            # NUL bytes may pad the space between members, or after the last one.
            if not (pending := pending.lstrip(b"\0")):
                continue
            decompressor = codec.decompressor()
        step = _OUTPUT_BYTES
        if salvage_from is not None:
            step = min(max(salvage_from - produced, _SALVAGE_BYTES), step)
        try:
            block, pending = decompressor.decompress(pending, step), b""
        except _DECOMPRESSOR_ERRORS as error:
            raise CorruptionError(f"its {codec.name} data is corrupt ({error})") from error
        produced += len(block)
        yield block
        if decompressor.eof:
            pending, decompressor = decompressor.unused_data, None
        elif ended and not block:
            raise TruncatedError(f"its {codec.name} data ends early")


DEFLATE = Codec.incremental(
    "deflate", lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_DEFLATE)
)
"""This is deflate without a header or a checksum, as zip archives hold it."""
BZIP2 = Codec.incremental("bzip2", bz2.BZ2Decompressor)
XZ = Codec.incremental("xz", lzma.LZMADecompressor)
ZSTD = Codec.incremental("zstd", lambda: zstd.ZstdDecompressor(options=_ZSTD_OPTIONS))
_GZIP = Codec.incremental("gzip", lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP))
_ZLIB = Codec.incremental("deflate", lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_ZLIB))
_ZLIB = _ZLIB._replace(shows_corruption=False)  # It has neither an end mark nor a size.
_HADOOP_LZ4 = Codec("lz4", block_codecs.hadoop_lz4, shows_corruption=False)
_HADOOP_SNAPPY = Codec("snappy", block_codecs.hadoop_snappy, shows_corruption=False)
_BY_MAGIC = (
    (rb"\x1f\x8b", _GZIP),
    (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", BZIP2),
    (rb"\xfd7zXZ\x00", XZ),
    # A file begins with a data frame, or with a skippable frame if pzstd wrote it.
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", ZSTD),
    (rb"\x04\x22\x4d\x18", Codec("lz4", block_codecs.lz4_frames)),
    (block_codecs.SNAPPY_STREAM_START, Codec("snappy", block_codecs.snappy_frames)),
)
