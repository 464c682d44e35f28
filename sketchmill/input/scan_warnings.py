from sketchmill.input.scan_stats import input_counters, warnings_of  # noqa: F401  # SHIM
