from sketchmill.input.files.table_folders import is_store  # noqa: F401  # SHIM
