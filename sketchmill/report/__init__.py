"""The report of a run: what it contains, and how it is drawn in HTML and in a terminal."""
