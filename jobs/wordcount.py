"""This script runs the wordcount job."""

from typing import Annotated

import sketchmill as sm
from jobs.cli import options
from jobs.cli.application import run
from jobs.cli.options import Text, flag, keywords, option
from jobs.cli.printing import print_result


def wordcount(
    inputs: options.InputOptions,
    filters: options.FilterOptions,
    engine: options.EngineOptions,
    out: options.OutputOptions,
    k: options.KOption = None,
    field: Annotated[
        Text, option(None, "FIELD", "Count the words of this field, not of whole lines.", "--field")
    ] = None,
    ngram: Annotated[
        int | None, option(None, "N", "Count runs of N words within a record.", default=1)
    ] = None,
    paragraphs: Annotated[
        bool, flag(None, "--paragraphs", "Let runs cross line breaks, up to a blank line.")
    ] = False,
    stopwords: Annotated[
        Text, option(None, "FILE", "Leave out the words of this file; english is built in.")
    ] = None,
    keep_case: Annotated[bool, flag(None, "--keep-case", "Tell upper from lower case.")] = False,
    approximate: Annotated[
        bool, flag(None, "--approximate", "Count with sketches, which need no shuffle.")
    ] = False,
) -> None:
    """List the most frequent words exactly, or write all of them with --output.

    \b
      sketchmill wordcount books/ -k 20 --stopwords english
      sketchmill wordcount books/ --ngram 2 --output pairs.parquet
      sketchmill wordcount app.jsonl --field message --approximate
    """
    words = keywords(field=field, ngram=ngram, stopwords=stopwords, keep_case=keep_case)
    words |= keywords(paragraphs=paragraphs)
    shared = keywords(inputs, filters, engine, out, k=k, approximate=approximate)
    print_result(sm.wordcount(**words, **shared), out.json, out.output)


if __name__ == "__main__":
    run({"wordcount": wordcount})
