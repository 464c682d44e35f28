"""The package's private dataclasses get each of their methods when it is first called.

`dataclasses` compiles up to six methods for a class. A run defines over a hundred such classes and
calls few of those methods, so compiling them all would take a fifth of a small job's time.
"""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform, overload

_Class = TypeVar("_Class", bound=type)

_OPTION_OF_METHOD = {
    "__init__": "init", "__repr__": "repr", "__eq__": "eq", "__hash__": "unsafe_hash",
}  # fmt: skip
_NO_METHODS = dict.fromkeys(_OPTION_OF_METHOD.values(), False)


@overload
def dataclass(cls: _Class, /) -> _Class: ...
@overload
def dataclass(*, frozen: bool = False, kw_only: bool = False) -> Callable[[_Class], _Class]: ...
@dataclass_transform(field_specifiers=(dataclasses.field,))
def dataclass(cls: Any = None, /, *, frozen: bool = False, kw_only: bool = False) -> Any:
    """Do what `dataclasses.dataclass` does, except that only mypy enforces `frozen`."""

    def define(cls: Any) -> Any:
        for name in _OPTION_OF_METHOD:
            if vars(cls).get(name) is None:
                is_unhashable = name == "__hash__" and not frozen
                setattr(cls, name, None if is_unhashable else _placeholder(cls, name))
        return dataclasses.dataclass(cls, kw_only=kw_only, **_NO_METHODS)

    return define if cls is None else define(cls)


def _placeholder(cls: type, name: str) -> Callable[..., Any]:
    """Return a method that replaces itself with the one that `dataclasses` gives a subclass."""

    def method(*arguments: Any, **keywords: Any) -> Any:
        # Without a docstring, `dataclasses` would work out a signature to make one.
        subclass = types.new_class(cls.__name__, (cls,), {}, lambda body: body.update(__doc__=name))
        dataclasses.dataclass(subclass, **_NO_METHODS | {_OPTION_OF_METHOD[name]: True})
        setattr(cls, name, generated := vars(subclass)[name])
        return generated(*arguments, **keywords)

    return method
