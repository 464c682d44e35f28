"""This script runs the distinct job."""

from typing import Annotated

import sketchmill as sm
from jobs.cli import options
from jobs.cli.application import run
from jobs.cli.options import Text, keywords, method_option, option
from jobs.cli.printing import print_result


def distinct(
    inputs: options.InputOptions,
    filters: options.FilterOptions,
    groups: options.GroupOptions,
    engine: options.EngineOptions,
    out: options.OutputOptions,
    field: Annotated[
        list[str], option(None, "FIELD", "The field to count. Repeat it for pairs.", "--field")
    ],
    method: Annotated[Text, method_option("hll", "theta", "fm", "kmv")] = None,
    k: Annotated[int | None, option(None, "N", "How many hashes kmv keeps.", "-k")] = None,
) -> None:
    """Count the distinct values of a field.

    \b
      sketchmill distinct /var/log/nginx --field client --window 1d
      sketchmill distinct access.log --field client --field agent
      sketchmill distinct access.log --field path --error 0.002
      sketchmill distinct access.log --field client --exact
    """
    own = keywords(field=field, method=method, k=k)
    result = sm.distinct(**own, **keywords(inputs, filters, groups, engine, out))
    print_result(result, out.json, out.output)


if __name__ == "__main__":
    run({"distinct": distinct})
