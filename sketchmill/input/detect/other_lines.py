from sketchmill.input.detect.mixtures import OtherLines  # noqa: F401  # SHIM
