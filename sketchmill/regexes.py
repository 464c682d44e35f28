"""A run uses few of the regular expressions of its modules, and compiling all takes it 50 ms."""

import re
from typing import Any, AnyStr, cast


class _LazyPattern:
    def __init__(self, pattern: Any, flags: int) -> None:
        self.pattern, self._flags = pattern, flags

    def __getattr__(self, name: str) -> Any:
        vars(self)[name] = getattr(re.compile(self.pattern, self._flags), name)
        return vars(self)[name]


def lazy_regex(pattern: AnyStr, flags: int = 0) -> re.Pattern[AnyStr]:
    """Return a pattern that is compiled on first use. Call its methods, not those of `re`."""
    return cast("re.Pattern[AnyStr]", _LazyPattern(pattern, flags))
