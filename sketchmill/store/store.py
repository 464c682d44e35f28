from sketchmill.store.api import Store  # noqa: F401  # SHIM
