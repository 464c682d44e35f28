from sketchmill.input.detect.mixtures import has_no_requests, underived  # noqa: F401  # SHIM
