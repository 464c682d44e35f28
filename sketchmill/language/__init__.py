"""This package parses tests, expressions and conditions into trees. No text is ever run as code.

It imports neither NumPy nor Arrow, so options can be checked before anything heavy is loaded.
"""
