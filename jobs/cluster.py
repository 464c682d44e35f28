"""This script runs the cluster job."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import InputFlags, Json, OutputFlags
from jobs.cli.printing import print_result
from sketchmill.options import OUTPUT, Option, shared

_FIELDS = Option(
    "FIELD,FIELD", "Use these numeric fields as a record's coordinates.", is_required=True
)


class ClusterFlags(InputFlags, OutputFlags, total=False):
    """These are the keywords that the cluster command passes on."""

    k: Annotated[int, Option("N", "Find this many clusters. By default, each canopy makes one.")]
    radius: Annotated[
        float, Option("DISTANCE", "Give canopies this radius. By default, several are tried.")
    ]
    exact: Annotated[bool, Option("", "Give exact sizes and costs, in a second pass.")]
    seed: Annotated[int, shared("seed", help="Seed the restarts of k-means.", panel=None)]
    labels: Annotated[
        str, Option("PATH", "Write each record's cluster to .csv, .jsonl or .parquet.", OUTPUT)
    ]


def cluster(
    fields: Annotated[str, _FIELDS], json: Json = False, **options: Unpack[ClusterFlags]
) -> None:
    """Find groups of similar records with k-means, in one pass.

    \b
      sketchmill cluster trips.csv --fields x,y -k 8 --labels labelled.csv
      sketchmill cluster sensors.csv --fields temperature,humidity
    """
    names = [name.strip() for name in fields.split(",")]
    print_result(sm.cluster(fields=names, **options), json, options.get("output"))


if __name__ == "__main__":
    run({"cluster": cluster})
