"""This package converts ranges of bytes to columns of text, numbers and times."""
