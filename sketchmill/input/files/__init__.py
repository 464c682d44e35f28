"""This package turns files, archives and table folders into streams of text, and splits them."""
