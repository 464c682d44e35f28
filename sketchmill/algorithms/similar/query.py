"""This module finds the document that `query` names, in the input or in a file of its own."""

import os
from contextlib import ExitStack, suppress

from sketchmill.algorithms.similar.comparing import QueryDocument
from sketchmill.algorithms.similar.inputs import DocumentInputs
from sketchmill.algorithms.similar.signing import Similarity
from sketchmill.algorithms.similar.stages import Collection
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.batch import RECORD
from sketchmill.input.detect.formats import NotRecordsError
from sketchmill.input.documents import text_of_file
from sketchmill.input.formats import lines
from sketchmill.input.opening import open_file
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import decode
from sketchmill.options import as_path
from sketchmill.storage.listing import list_files


def check_query(query: object, **conflicting: object) -> str | None:
    """Return the query as text. Refuse it beside any of the other parameters."""
    if query is None:
        return None
    for name, value in conflicting.items():
        if value is not None and value is not False:
            raise UsageError(f"{param(name)} and {param('query')} ask for different rows; give one")
    if not isinstance(query, str | os.PathLike) or query == "":
        raise UsageError(
            f"{param('query')} is {query!r}; give the id of a document as a string, or a path"
        )
    return as_path("query", query)


def find_query(
    collection: Collection, name: str, similarity: Similarity, inputs: DocumentInputs
) -> tuple[QueryDocument, list[str]]:
    """Return the document with this id, or else the file with this path, and any warnings."""
    matches, warnings = collection.queried(name), []
    if len(matches) > 1:
        raise UsageError(
            f'several documents have the id "{name}"; choose another {param("id_field")}'
        )
    if matches:
        [match] = matches
        query = QueryDocument(name, match["file"][0].as_py() or "", match["content"])
        word_count = match["words"][0].as_py()
    else:
        text = _text_of(name, inputs.dataset.request.options.encoding)
        words = similarity.shingling.words(Spans.of_text(text))
        shown = decode(os.fsencode(name))
        query, word_count = (
            QueryDocument(shown, shown, similarity.contents(words)),
            words.firsts[-1],
        )
        if _holds_records(name, text, inputs):
            warnings.append(
                f"{param('query', name)} holds records, but the whole file was compared as one "
                f"document; {_batch_remedy()}."
            )
    if not word_count:
        raise UsageError(f"{param('query', name)} has no words, so nothing resembles it")
    return query, warnings


def _text_of(location: str, encoding: str | None) -> str:
    try:
        return text_of_file(location, encoding)
    except OSError as error:
        raise UsageError(
            f"{param('query', location)}: no document has this id, and {cause_of(error)}; "
            f"give an id as the results show it, or the path of one file; {_batch_remedy()}"
        ) from error
    except NotRecordsError as error:
        raise UsageError(
            f"{param('query', location)} is not a text document; give a file of text or HTML, "
            f"or {_batch_remedy()}"
        ) from error


def _holds_records(location: str, text: str, inputs: DocumentInputs) -> bool:
    """Tell whether a file would give other documents as an input than it does as a whole."""
    request = inputs.dataset.request
    with ExitStack() as cleanup, suppress(UsageError):  # A text need not be readable as records.
        [file, *_] = list_files([location], cleanup)
        if (opened := open_file(file, request.options, ScanStats())) is None:
            return False
        schema, has_several_lines = opened.schema, "\n" in text.strip()
        if inputs.text == RECORD:
            return schema.format == "json" and has_several_lines
        has_field = request.resolver(schema).is_sampled(inputs.text.field)
        return has_field and (schema.format != lines.NAME or has_several_lines)
    return False


def _batch_remedy() -> str:
    return (
        "to check a batch of documents, give the batch as the input and the collection as "
        f"{param('against')}"
    )
