"""This module makes the command of one measure, whose settings become its flags."""

from typing import Any, Unpack

import sketchmill as sm
from jobs.cli.options import InputFlags, Json, OutputFlags
from jobs.cli.parameters import Command, with_flags
from jobs.cli.printing import print_result
from sketchmill.aggregate.measures import AGGREGATORS
from sketchmill.aggregate.measures.base import options_of
from sketchmill.options import GroupOptions, SketchOptions


class OneMeasureFlags(InputFlags, SketchOptions, GroupOptions, OutputFlags, total=False):
    """OneMeasureFlags are the flags that the commands of all measures have."""


def measure_command(name: str, description: str) -> Command:
    """Return the command that runs `summarize` with only the measure of this name."""
    kind = AGGREGATORS[name]
    settings = {
        key: option
        for key, option in options_of(kind.measure_type).items()
        if key not in OneMeasureFlags.__annotations__
    }
    default, *others = kind.methods
    settings["method"] = settings.pop("method")._replace(
        help=f"The sketch to use: {', '.join(kind.methods)}.", default=default if others else None
    )

    @with_flags(settings)
    def command(json: Json = False, **options: Unpack[OneMeasureFlags]) -> None:
        given: dict[str, Any] = dict(options)
        measure = kind.measure_type(**{key: given.pop(key) for key in settings if key in given})
        print_result(sm.summarize(measures=measure, **given), json, options.get("output"))

    command.__doc__ = description
    return command
