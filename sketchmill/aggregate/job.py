from sketchmill.algorithms.summarize.job import summarize  # noqa: F401  # SHIM
