"""The most frequent words of a text, or all of them."""

from functools import partial
from typing import Annotated

from jobs.commandline import options
from jobs.commandline.application import run
from jobs.commandline.options import Text, option


def wordcount(
    reading: options.Reading,
    scanning: options.Scanning,
    running: options.Running,
    showing: options.Showing,
    k: options.KOption = 10,
    field: Annotated[
        Text, option(None, "F", "Count the words of this field, not of whole lines.", "--field")
    ] = None,
    ngram: Annotated[
        int, option(None, "N", "Count runs of N words within a record.", min=1, max=32)
    ] = 1,
    stopwords: Annotated[
        Text, option(None, "FILE", "Leave out the words of this file; english is built in.")
    ] = None,
    keep_case: Annotated[
        bool, option(None, None, "Tell upper from lower case.", "--keep-case")
    ] = False,
    approximate: Annotated[
        bool, option(None, None, "Use a sketch, and no shuffle.", "--approximate")
    ] = False,
) -> None:
    """The most frequent words, exactly; with --output, all of them.

    \b
      sketchmill wordcount books/ -k 20 --stopwords english
      sketchmill wordcount books/ --ngram 2 --output pairs.parquet
      sketchmill wordcount app.jsonl --field message --approximate
    """
    from jobs.commandline.shuffling import AllRows, run_shuffle_job, wants_all
    from jobs.engine.dataset import Dataset
    from jobs.engine.words import vocabulary
    from jobs.engine.words.counting import WordCounter
    from jobs.engine.words.stopwords import load_stopwords
    from jobs.errors import RefusalError
    from jobs.outputs.results import Findings

    if field == "":
        raise RefusalError("--field is empty; name a field, or leave it out for whole lines")
    left_out = "" if stopwords is None else load_stopwords(stopwords)
    counter = WordCounter(field, ngram, keep_case, left_out)

    def find(dataset: Dataset) -> tuple[Findings, AllRows | None]:
        if approximate:
            return vocabulary.count_approximately(dataset, counter, k), None
        findings, words = vocabulary.count_exactly(dataset, counter, k, wants_all(showing))
        return findings, AllRows(words, partial(vocabulary.vocabulary_rows, counter))

    run_shuffle_job(reading, scanning, running, showing, find)


if __name__ == "__main__":
    run({"wordcount": wordcount})
