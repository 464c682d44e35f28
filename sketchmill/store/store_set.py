from sketchmill.store.scope import StoreSet  # noqa: F401  # SHIM
