"""This script checks a store for damage."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json, OneStore, OutputFlags
from jobs.cli.printing import print_result
from sketchmill.options import Option


class VerifyFlags(OutputFlags, total=False):
    """These are the keywords that the verify command passes on."""

    repair: Annotated[bool, Option("", "Rebuild the damaged roll-ups from the stored windows.")]


def verify(store: OneStore, json: Json = False, **options: Unpack[VerifyFlags]) -> None:
    """Check every file and roll-up of a store, and exit with 3 if any damage remains.

    \b
      sketchmill verify STORE
      sketchmill verify STORE --repair
    """
    print_result(sm.Store(store).verify(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"verify": verify})
