"""This package writes the input without its near-duplicates.

The first pass sends a copy of each record to a key of its task (`reading`), so the input is read
only once, and what is written is what was compared. The numbers of the removed documents later go
to the same keys (`stages`). A task then writes the other records of one key in their own format
(`formats`), to a `folder` that appears when all tasks have finished.
"""
