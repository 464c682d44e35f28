"""These readers yield the values or entries of a matrix file, one split at a time.

Leaving out a value would change the matrix, so nothing is rejected: bad input raises UsageError.
"""
