"""The driver decides which names belong to the input, so that they mean the same in every file."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from sketchmill.input.blocks import OpenFile
from sketchmill.input.derived.registry import needed_names, rule_for
from sketchmill.input.files.splits import Split
from sketchmill.input.options import DerivedOptions
from sketchmill.input.reader import ScanRequest
from sketchmill.input.scan_stats import ScanStats

Request = TypeVar("Request", bound=ScanRequest)

# The driver opens these one after another, which takes a request each in object storage.
_SEARCHED_FILES = 16
_SEARCHED_RECORDS = 200_000


def with_own_names(request: Request, opened: Callable[[], Iterable[OpenFile]]) -> Request:
    """Return the request with the names that have a rule, but that the input has itself.

    `opened` opens the input's files. It is called only if the request has a name with a rule.
    """
    options = request.options.derived
    if options.own_names is not None or not (names := names_with_rules(request.names, options)):
        return request
    return with_names_as_own(request, find_own_names(names, opened()))


def with_names_as_own(request: Request, names: Iterable[str]) -> Request:
    """Return the request with these names among those that are never derived."""
    options = request.options.derived
    options = replace(options, own_names=frozenset([*(options.own_names or ()), *names]))
    return replace(request, options=replace(request.options, derived=options))


def names_with_rules(names: Iterable[str], options: DerivedOptions) -> list[str]:
    """Return the fields that can be derived, among some names and the inputs of their rules."""
    return [name for name in needed_names(names, options) if rule_for(name, options)]


def find_own_names(names: Iterable[str], files: Iterable[OpenFile]) -> set[str]:
    """Return those of the names that are fields in the first files, or their first records."""
    wanted, found, budget = set(names), set[str](), _SEARCHED_RECORDS
    for opened in itertools.islice(files, _SEARCHED_FILES):
        found |= set(filter(opened.schema.has_sampled_field, wanted))
        if found != wanted and opened.schema.has_dynamic_fields and budget > 0:
            for count, present in _search(opened, wanted - found):
                found |= present
                if (budget := budget - count) <= 0:
                    break
        if found == wanted:
            break
    return found


def _search(opened: OpenFile, names: set[str]) -> Iterator[tuple[int, set[str]]]:
    """Yield the number of records in each block of a file, and the names that have a value."""
    raw_names = {name: field.sources[0] for name in names if (field := opened.schema.field(name))}
    whole = Split.whole(opened.file)
    for block in opened.blocks(whole, sorted({*raw_names.values()}), ScanStats()):
        valid = block.error_codes == 0
        present = {
            name for name, raw in raw_names.items() if block.values[raw].present[valid].any()
        }
        yield len(valid), present
