"""This package buffers single updates, so that a sketch can add them in batches."""
