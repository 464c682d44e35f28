from sketchmill.aggregate.fold import filtered  # noqa: F401  # SHIM
