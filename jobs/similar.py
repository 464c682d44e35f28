"""This script runs the similar job."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.messages import say
from jobs.cli.options import InputFlags, Json, OutputFlags
from jobs.cli.printing import print_result
from sketchmill.errors import counted
from sketchmill.options import Names, Option, shared


class SimilarFlags(InputFlags, OutputFlags, total=False):
    """These are the keywords that the similar command passes on."""

    field: Annotated[
        str, Option("FIELD", "Each record is a document, with its text in this field.")
    ]
    id_field: Annotated[str, Option("FIELD", "The field that names a record.")]
    threshold: Annotated[
        float, Option("SHARE", "The least share of shingles in common, from 0.1 to 1.", default=0.8)
    ]
    shingle: Annotated[int, Option("N", "The number of words in a shingle.", default=5)]
    characters: Annotated[bool, Option("", "Make shingles of characters instead of words.")]
    estimate: Annotated[bool, Option("", "Compare signatures instead of the shingles themselves.")]
    clusters: Annotated[
        bool, Option("", "List connected groups, and which document of each to keep.")
    ]
    query: Annotated[str, Option("DOC", "List only the neighbours of this id, or of this file.")]
    against: Annotated[Names, Option("CORPUS", "Compare the input with this existing corpus.")]
    deduplicated: Annotated[
        str, Option("DIR", "Write the input without its near-duplicates to this folder.")
    ]
    overwrite: Annotated[
        bool, Option("", "Replace the folder that an earlier `deduplicated` wrote.")
    ]
    seed: Annotated[int, shared("seed", help="The seed for hashing.", panel=None)]


def similar(json: Json = False, **options: Unpack[SimilarFlags]) -> None:
    """Find near-duplicates among files, or among the texts of records.

    \b
      sketchmill similar pages/ --threshold 0.9
      sketchmill similar posts.jsonl --field body --id-field url --clusters --output groups.csv
      sketchmill similar pages/ --query about/index.html
      sketchmill similar new.jsonl --field body --against corpus/ --deduplicated kept/
    """
    result = sm.similar(**options)
    try:
        print_result(result, json, options.get("output"))
    finally:  # An incomplete result ends the command, and its counts are wanted too.
        if counts := result.input.get("deduplicated"):
            say(f"Kept {counted(counts['kept'], 'record')}, and removed {counts['removed']:,}.")


if __name__ == "__main__":
    run({"similar": similar})
