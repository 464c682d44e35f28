"""This package holds the text formats.

A vendor's format is a TOML file in `definitions`. Any other is a module with the functions `score`
and `layout`, which is listed in `registry`.
"""

from typing import Any  # SHIM


def __getattr__(name: str) -> Any:  # SHIM
    if name not in ("ALIASES", "FORMATS", "format_for", "is_definition"):
        raise AttributeError(name)
    return getattr(__import__("importlib").import_module(f"{__name__}.registry"), name)
