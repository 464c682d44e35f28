"""Moved. This package holds only shims."""  # SHIM
