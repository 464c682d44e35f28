"""This package decides what a file is, from a sample of its start."""
