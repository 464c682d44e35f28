"""This module adds measures to a store that exists. They cover the records counted from then on."""

from dataclasses import replace

from sketchmill.aggregate.choice import MeasureChoice
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.files import FileDataset
from sketchmill.store.definition import (
    DERIVED_SETTINGS,
    SETTINGS,
    Definition,
    check_storable,
    describe,
)
from sketchmill.store.derived_fields import with_derived_names, with_new_settings
from sketchmill.store.ranges import latest_edge
from sketchmill.store.snapshot import Snapshot
from sketchmill.store.state import Addition


def add_measures(
    snapshot: Snapshot, asked: Definition, choice: MeasureChoice, listed: FileDataset
) -> None:
    """Append the named measures that a store lacks to its definition, for its next commit."""
    option, state = param("add_measures", True), snapshot.state
    if not choice.named:
        raise UsageError(f"{option} needs the measures to add; name at least one")
    given = [name for name in SETTINGS if name in choice.shared]
    before, definition = state.definition, with_new_settings(state.definition, asked)
    if differences := list(definition.differences(asked, [*given, *DERIVED_SETTINGS])):
        raise UsageError(
            f"{snapshot.name} has another definition: {'; '.join(differences)}. "
            f"{option} changes only the measures; for other settings, name a new store"
        )
    stored = state.definition.aggregators
    known = set(map(describe, stored))
    new = [each for each in choice.aggregators(listed) if describe(each) not in known]
    check_storable(new)
    # A measure cannot be removed again, so a misspelled field must not get in.
    listed.survey.check_fields(listed.request_for([spec for each in new for spec in each.specs]))
    addition = Addition(snapshot.table.next_version, latest_edge(snapshot) if state.span else None)
    state.additions |= dict.fromkeys(range(len(stored), len(stored) + len(new)), addition)
    definition = replace(definition, aggregators=(*stored, *new))
    state.definition = with_derived_names(definition, listed, before)


def has_unsaved_measures(snapshot: Snapshot) -> bool:
    """Tell whether `add_measures` has added a measure since the last commit."""
    versions = (each.version for each in snapshot.state.additions.values())
    return snapshot.table.next_version in versions


def with_added_measures(run: Definition, snapshot: Snapshot) -> Definition:
    """Complete a run's definition, so that a command from before an addition keeps working."""
    stored = snapshot.definition.aggregators
    added = [stored[position] for position in snapshot.state.additions]
    return replace(run, aggregators=(*run.aggregators, *added))
