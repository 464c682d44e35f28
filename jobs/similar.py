"""This script runs the similar job."""

from typing import Annotated

import sketchmill as sm
from jobs.cli import options
from jobs.cli.application import run
from jobs.cli.messages import say
from jobs.cli.options import Text, Texts, flag, keywords, option
from jobs.cli.printing import print_result
from sketchmill.errors import counted
from sketchmill.options import DEFAULT_SEED


def similar(
    inputs: options.InputOptions,
    filters: options.FilterOptions,
    engine: options.EngineOptions,
    out: options.OutputOptions,
    field: Annotated[
        Text,
        option(None, "FIELD", "Each record is a document, with its text in this field.", "--field"),
    ] = None,
    id_field: Annotated[Text, option(None, "FIELD", "The field that names a record.")] = None,
    threshold: Annotated[
        float | None,
        option(None, "SHARE", "The least share of shingles in common, from 0.1 to 1.", default=0.8),
    ] = None,
    shingle: Annotated[
        int | None, option(None, "N", "The number of words in a shingle.", default=5)
    ] = None,
    characters: Annotated[
        bool, flag(None, "--characters", "Make shingles of characters instead of words.")
    ] = False,
    estimate: Annotated[
        bool, flag(None, "--estimate", "Compare signatures instead of the shingles themselves.")
    ] = False,
    clusters: Annotated[
        bool, flag(None, "--clusters", "List connected groups, and which document of each to keep.")
    ] = False,
    query: Annotated[
        Text, option(None, "DOC", "List only the neighbours of this id, or of this file.")
    ] = None,
    against: Annotated[
        Texts, option(None, "CORPUS", "Compare the input with this existing corpus. Repeatable.")
    ] = None,
    deduplicated: Annotated[
        Text, option(None, "DIR", "Write the input without its near-duplicates to this folder.")
    ] = None,
    overwrite: Annotated[
        bool, flag(None, "--overwrite", "Replace the folder that an earlier --deduplicated wrote.")
    ] = False,
    seed: Annotated[
        int | None, option(None, "N", "The seed for hashing.", default=DEFAULT_SEED)
    ] = None,
) -> None:
    """Find near-duplicates among files, or among the texts of records.

    \b
      sketchmill similar pages/ --threshold 0.9
      sketchmill similar posts.jsonl --field body --id-field url --clusters --output groups.csv
      sketchmill similar pages/ --query about/index.html
      sketchmill similar new.jsonl --field body --against corpus/ --deduplicated kept/
    """
    result = sm.similar(
        **keywords(field=field, id_field=id_field, clusters=clusters, query=query),
        **keywords(threshold=threshold, shingle=shingle, characters=characters),
        **keywords(against=against or None, deduplicated=deduplicated, overwrite=overwrite),
        **keywords(inputs, filters, engine, out, estimate=estimate, seed=seed),
    )
    try:
        print_result(result, out.json, out.output)
    finally:  # An incomplete result ends the command, and its counts are wanted too.
        if counts := result.input.get("deduplicated"):
            say(f"Kept {counted(counts['kept'], 'record')}, and removed {counts['removed']:,}.")


if __name__ == "__main__":
    run({"similar": similar})
