"""This package finds what a report draws, beyond the result rows of its job."""
