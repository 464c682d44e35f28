from sketchmill.input.files.members import release_cursors  # noqa: F401  # SHIM
