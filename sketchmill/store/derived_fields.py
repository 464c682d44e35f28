"""A store fixes which of its fields are derived, so that a name keeps its meaning in every run."""

from dataclasses import replace

from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.derived.parameters import as_extractions
from sketchmill.input.derived.registry import names_with_rules, needed_names
from sketchmill.input.options import DerivedOptions
from sketchmill.input.reader import ScanRequest
from sketchmill.store.definition import Definition


def with_derived_names(
    definition: Definition, listed: FileDataset, before: Definition | None = None
) -> Definition:
    """Return a definition that says which fields are derived, of those that `before` lacks."""
    known = used_names(before) if before else []
    names = _names_with_rules(definition, listed.request)
    if not (new := [name for name in names if name not in known]):
        return definition
    own = listed.survey.own_names(new)
    derived = (*definition.derived_names, *(name for name in new if name not in own))
    return replace(definition, derived_names=derived)


def request_of(definition: Definition, request: ScanRequest) -> ScanRequest:
    """Return the request that derives the fields that a store derives, and no others."""
    names = _names_with_rules(definition, request)
    return request.with_own_names(set(names).difference(definition.derived_names))


def with_new_settings(stored: Definition, asked: Definition) -> Definition:
    """Return the stored definition with the run's settings for fields that it does not use yet."""
    used = {name.casefold() for name in used_names(stored)}
    added = [
        text
        for text, extraction in zip(asked.derive, as_extractions(asked.derive), strict=True)
        if extraction.name.casefold() not in used
    ]
    return replace(
        stored,
        route=stored.route if "route" in used else asked.route,
        geoip=stored.geoip if "country" in used else asked.geoip,
        trusted_proxy=stored.trusted_proxy if "client" in used else asked.trusted_proxy,
        derive=stored.derive_with(added),
    )


def used_names(definition: Definition) -> list[str]:
    """Return the fields that a definition reads, and those that they may be derived from."""
    options = DerivedOptions(extractions=as_extractions(definition.derive))
    return needed_names(definition.field_names, options)


def _names_with_rules(definition: Definition, request: ScanRequest) -> list[str]:
    return names_with_rules(definition.field_names, request.options.derived)
