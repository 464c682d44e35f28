"""This package holds the text formats.

A vendor's format is a TOML file in `definitions`. Any other is a module with the functions `score`
and `layout`, which is listed in `registry`.
"""
