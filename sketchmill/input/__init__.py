"""The readers turn input files into batches of columns.

`splits` divides the files into tasks, and a `TaskReader` reads one task. It opens each file
(`opening`), decompresses and transcodes it (`source`), detects its format (`detection`), finds the
records (`chunks`), locates their fields (`formats`) and converts those to columns (`converter`,
`values`). Whatever it could not read is counted in a `ScanStats`.
"""
