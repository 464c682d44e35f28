"""The package's `dataclass` gives what the standard one does."""

import dataclasses
from dataclasses import field, replace

import pytest

from sketchmill import classes


def behaviour_with(dataclass):
    @dataclass(frozen=True)
    class Base:
        size: int
        note: str = field(default="", compare=False, repr=False)

    @dataclass(frozen=True, kw_only=True)
    class Child(Base):
        tags: tuple = field(default_factory=tuple)

        def __post_init__(self):
            object.__setattr__(self, "tags", tuple(self.tags))

    class Undecorated(Base):
        pass

    @dataclass
    class Mutable:
        size: int

        def __repr__(self):
            return "its own"

    # A subclass comes first, so that it is the one to call its parent's placeholders.
    values = [Undecorated(1), Child(1, tags=[2]), Base(1, "a"), Base(1, "b"), Base(2), Child(1)]
    values.append(replace(values[1], tags=()))
    with pytest.raises(TypeError, match="positional"):
        Child(1, "", ())
    return (
        list(map(repr, [*values, Mutable(1)])),
        [[one == other for other in values] for one in values],
        list(map(hash, values)),
        (Mutable(1) == Mutable(1), Mutable(1) == Mutable(2), Mutable.__hash__),
        [each.name for each in dataclasses.fields(Child)],
    )


def test_methods_behave_as_those_of_the_standard_library():
    assert behaviour_with(classes.dataclass) == behaviour_with(dataclasses.dataclass)
