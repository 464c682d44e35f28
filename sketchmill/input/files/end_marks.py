"""This module tells corrupt compressed data from data that was cut off, where the codec allows it.

Corruption can make a decompressor ask for more input at the end of a file, just as a cut does. A
file that still ends with its codec's end mark has not been cut.
"""

import zlib
from typing import BinaryIO

from sketchmill.input.files.damage import CorruptionError, DamageError, TruncatedError

_END_BYTES = 1024
_BZIP2_END_MARK = 0x177245385090
_LZ4_HAS_CHECKSUM = 4


def early_end(codec_name: str, file: BinaryIO, size: int) -> DamageError:
    """Return the error for a file of `size` bytes whose decompressor needs more than it has."""
    ends_early = f"its {codec_name} data ends early"
    if codec_name == "gzip":  # Its end has no mark but a size, which a store compares.
        return TruncatedError(ends_early)
    if (is_complete := _END_TESTS.get(codec_name)) is None:
        return TruncatedError(f"{ends_early}, or is corrupt near its end")
    file.seek(0)
    start = file.read(min(size, 5))
    file.seek(max(size - _END_BYTES, 0))
    if is_complete(start, file.read(min(size, _END_BYTES))):
        return CorruptionError(f"its {codec_name} data is corrupt (it runs past its end mark)")
    return TruncatedError(ends_early)


def _ends_xz(start: bytes, end: bytes) -> bool:
    """The footer has a checksum, six bytes that it covers, and "YZ". Zeros may follow it."""
    footer = end.rstrip(b"\0")[-12:]
    return footer[10:] == b"YZ" and zlib.crc32(footer[4:10]) == int.from_bytes(footer[:4], "little")


def _ends_bzip2(start: bytes, end: bytes) -> bool:
    """A mark of 48 bits is followed by a checksum of 32, and by up to 7 that fill the last byte."""
    bits = int.from_bytes(end[-11:])
    return any((bits >> 32 + filling) % 2**48 == _BZIP2_END_MARK for filling in range(8))


def _ends_lz4(start: bytes, end: bytes) -> bool:
    """A frame ends with four zeros, and then a checksum if the flags in its header say so."""
    has_checksum = len(start) > 4 and start[4] & _LZ4_HAS_CHECKSUM
    return (end[-8:-4] if has_checksum else end[-4:]) == bytes(4)


_END_TESTS = {"xz": _ends_xz, "bzip2": _ends_bzip2, "LZ4": _ends_lz4}
