"""The exit codes of the command line. Success is 0."""

FAILED = 1
"""The job could not finish."""
REFUSED = 2
"""An option is wrong, or the input cannot be read as asked."""
INCOMPLETE = 3
"""There are results, but some input was damaged or too many records were rejected."""
ALERTED = 4
"""A --fail-if test holds."""
PIPE_CLOSED = 141
"""The reader of the records has gone. A shell gives this code to a program that SIGPIPE ends."""
