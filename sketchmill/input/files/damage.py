"""These exceptions say that a file's bytes cannot be read, through no fault of the storage."""


class DamageError(OSError):
    """A file is damaged, and cannot be read beyond the current position."""


class TruncatedError(DamageError):
    """Compressed data ends early, because the file was cut off or is still being written."""


class CorruptionError(DamageError):
    """The decompressor found invalid data or a wrong checksum."""


class SupersededError(DamageError):
    """An archive has a later member of the same name, which replaces this one."""
