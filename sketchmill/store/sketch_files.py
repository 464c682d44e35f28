from sketchmill.store.data_files import by_commit  # noqa: F401  # SHIM
