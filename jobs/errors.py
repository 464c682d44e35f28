"""Errors that reach the user as a message and an exit code, without a traceback."""

import difflib
from collections.abc import Iterable

FAILED, REFUSED, INCOMPLETE, ALERTED = 1, 2, 3, 4


class JobError(Exception):
    """The job could not finish."""

    exit_code = FAILED


class RefusalError(JobError):
    """An option is wrong, or the input cannot be read as asked."""

    exit_code = REFUSED


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else all of them."""
    names = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(wrong.casefold(), names, 1, 0.7):
        return f'did you mean "{names[nearest[0]]}"?'
    shown = list(names.values())
    return "choose from " + ", ".join(shown[:40]) + (", ..." if len(shown) > 40 else "")


def cause_of(error: Exception) -> str:
    """An operating system's or a library's own words, on one line."""
    return (getattr(error, "strerror", None) or str(error) or repr(error)).splitlines()[0]
