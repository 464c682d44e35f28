"""This package builds, merges and queries a whole column of serialized sketches at once."""
