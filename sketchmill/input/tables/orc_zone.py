from sketchmill.input.tables.orc_footer import writer_zone  # noqa: F401  # SHIM
