"""This package turns the input into batches of columns.

A `Survey` says what the input is. `files.splits` divides the files into tasks, and a `Reader` reads
one task. It opens each file (`opening`), decompresses and transcodes it (`files`), detects its
format (`detect`), locates the fields of its records (`formats`) and converts those to columns
(`converter`, `values`). Whatever it could not read is counted in a `ScanStats`.
"""
