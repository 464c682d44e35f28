from sketchmill.aggregate.groups import GroupBy  # noqa: F401  # SHIM
