"""This package reads the files of columnar formats, and tables in memory."""
