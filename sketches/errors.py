"""What the library raises, beside ValueError and TypeError for a wrong argument."""


class SketchError(ValueError):
    """A sketch cannot do what was asked."""


class IncompatibleSketchError(SketchError):
    """Two sketches differ in kind, seed or size, so combining them would give a wrong answer."""


class SketchFormatError(SketchError):
    """Bytes are not a sketch, are damaged, or come from a newer release."""


class EmptySketchError(SketchError):
    """The question has no answer for a sketch that has seen too few values."""


def check_whole_number(name: str, value: int, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not lowest <= value <= highest:
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


def check_share(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must be above 0 and below 1, such as 0.01, not {value!r}")
    return float(value)
