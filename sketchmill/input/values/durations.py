from sketchmill.input.values.numbers import as_durations  # noqa: F401  # SHIM
