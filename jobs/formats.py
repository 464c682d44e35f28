"""This script lists the formats."""

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json
from jobs.cli.printing import print_result


def formats(json: Json = False) -> None:
    """List the formats that are detected, and that --format can name.

    \b
      sketchmill formats
      sketchmill formats --json
    """
    result = sm.formats()
    if json:
        print_result(result, as_json=True)
        return
    width = max(len(row["name"]) for row in result.rows)
    for row in result.rows:
        aliases = f" (also {', '.join(row['aliases'])})" if row["aliases"] else ""
        print(f"{row['name']:{width}}  {row['description']}{aliases}")


if __name__ == "__main__":
    run({"formats": formats})
