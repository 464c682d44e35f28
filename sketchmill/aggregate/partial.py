from sketchmill.aggregate.series import mark_partial  # noqa: F401  # SHIM
