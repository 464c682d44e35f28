from sketchmill.store.snapshot import (  # noqa: F401  # SHIM
    ALL_TIME,
    TimeRange,
    describe_range,
    latest_edge,
    parse_edge,
    passed_over_warnings,
    recent_edge,
    stored_window,
)
