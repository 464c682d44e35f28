"""A Resolver finds what supplies a field in one file: the file itself, or a derivation."""

import re
from collections.abc import Iterable, Iterator, Sequence

from sketchmill.classes import dataclass
from sketchmill.errors import param
from sketchmill.input.derived.registry import FILE, RULES, Rule, derived_names, rule_for
from sketchmill.input.layout import (
    LOGGED_CLIENT,
    TABLE_FORMAT,
    Derivation,
    Field,
    Schema,
    find_name,
)
from sketchmill.input.options import DerivedOptions
from sketchmill.input.values import web

_FORWARDED = re.compile(r"(?i)forwarded[-_ ]?for\)?$|^xff$")


@dataclass(frozen=True)
class Resolver:
    """A Resolver looks up the fields of one schema. A field of the input wins over a rule."""

    schema: Schema
    options: DerivedOptions
    hides_incidental: bool = False
    """If this is true, the `client` of an error log does not count as a field."""

    def field(self, name: str) -> Field | None:
        """Return the field of this name, or None if no record can have it."""
        own = self.schema.field(name)
        if own and own.is_incidental and self.hides_incidental:
            return None
        field = own if self._is_own(name) else self._derived(name, own) or own
        if field and self.options.trusted_proxy and name.casefold() == "client":
            return self._behind_proxies(field)
        return field

    def is_sampled(self, name: str) -> bool:
        """Return whether the start of the file has the field, or those that it is derived from."""
        if self.schema.has_sampled_field(name):
            return True
        rule = None if self._is_own(name) else self._rule(name)
        return rule is not None and all(any(map(self.is_sampled, each)) for each in rule.inputs)

    def offered(self) -> list[str]:
        """Return the derived fields whose inputs are at the start of the file."""
        names = derived_names(self.options)
        return [name for name in names if not self._is_own(name) and self.is_sampled(name)]

    def notices(self, names: Iterable[str]) -> Iterator[str]:
        """Yield what a run that reads these fields should be told about the file."""
        options, used = self.options, self._used(names)
        for about, notice in self.schema.notices:
            if about == LOGGED_CLIENT and not options.trusted_proxy:
                about = "client"
            if not about or any(find_name(name, {about: 0}) for name in used):
                yield notice
        given = {"route": options.route, "derive": options.extractions, "geoip": options.geoip}
        for name in filter(self._is_own, used):
            if (rule := rule_for(name, options)) and rule.option and given[rule.option]:
                yield f'records have their own "{name}", so {param(rule.option)} is not applied'

    def unexpected_names(self, names: Iterable[str]) -> list[str]:
        """Return the fields of this file under names that the run derives for other files."""
        if (expected := self.options.own_names) is None:
            return []
        own = filter(self.schema.has_sampled_field, self._used(names))
        return [name for name in own if name not in expected and rule_for(name, self.options)]

    def _used(self, names: Iterable[str]) -> list[str]:
        """Return some names, and those of the fields from which this file derives them."""
        used = list(names)
        for name in used:  # The list grows during the loop.
            if (field := self.field(name)) and field.derivation:
                used += [each for each, _ in field.derivation.inputs if each not in used]
        return used

    def _is_own(self, name: str) -> bool:
        return name in (self.options.own_names or ()) or self.schema.has_sampled_field(name)

    def _rule(self, name: str) -> Rule | None:
        rule = rule_for(name, self.options)
        return None if rule is RULES[FILE] and self.schema.format == TABLE_FORMAT else rule

    def _derived(self, name: str, own: Field | None) -> Field | None:
        if (rule := self._rule(name)) is None:
            return None
        inputs = []
        for choice in rule.inputs:
            names = sorted(choice, key=lambda each: not self.is_sampled(each))
            found = next(((each, field) for each in names if (field := self.field(each))), None)
            if found is None:
                return None
            inputs.append(found)
        inputs += [(each, field) for each in rule.optional_inputs if (field := self.field(each))]
        return _field_of(rule, inputs, own)

    def _behind_proxies(self, client: Field) -> Field:
        """Return the client that the trusted proxies name, given the one that the format has."""
        # A server may log the forwarded list in the client's position, and all of it is needed.
        is_cut = client.transforms == (web.address,)
        inputs = [("client", client._replace(transforms=()) if is_cut else client)]
        names = [name for name in self.schema.fields if _FORWARDED.search(name)]
        for name in names[:1] or ["http_x_forwarded_for"]:
            if (field := self.field(name)) and field.sources != client.sources:
                inputs.append((name, field))
        if self.schema.format == "combined" and "proxy" in self.schema.fields:
            inputs.insert(0, ("proxy", self.schema.fields["proxy"]))  # This is who connected.
        derivation = Derivation("proxies.client", "", tuple(inputs), None, False, len(inputs) - 1)
        sources = tuple(source for _, each in inputs for source in each.sources)
        return Field(sources, is_incidental=client.is_incidental, derivation=derivation)


def _field_of(rule: Rule, inputs: Sequence[tuple[str, Field]], own: Field | None) -> Field:
    fields = [field for _, field in inputs]
    is_costly = rule.is_costly or any(each.is_costly for each in fields)
    optional = len(inputs) - len(rule.inputs)
    sources = (source for each in [*fields, own] if each for source in each.sources)
    return Field(
        tuple(dict.fromkeys(sources)),
        # This also holds for `file`, which has no inputs, and so says nothing of a file's kind.
        is_incidental=all(each.is_incidental for each in fields),
        derivation=Derivation(
            rule.function, rule.argument, tuple(inputs), own, is_costly, optional
        ),
    )
