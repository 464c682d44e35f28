from sketchmill.input.files.compression import (  # noqa: F401  # SHIM
    CorruptionError,
    DamageError,
    SupersededError,
    TruncatedError,
)
