from sketchmill.store.table import StoreTable  # noqa: F401  # SHIM
