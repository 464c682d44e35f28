"""This module finds the envelopes of a file, and the format within them, from a sample."""

import re
from collections.abc import Callable
from typing import NamedTuple

from sketchmill.errors import UsageError
from sketchmill.input.byte_search import NEWLINE
from sketchmill.input.detect.samples import parse_text, parsed_share, sample_of
from sketchmill.input.envelopes import carriers, containers, prefixes
from sketchmill.input.envelopes.base import Envelope
from sketchmill.input.envelopes.fields import wrap
from sketchmill.input.envelopes.json_documents import DocumentEnvelope
from sketchmill.input.envelopes.layout import qualified
from sketchmill.input.formats import application, json_lines, lines, syslog
from sketchmill.input.layout import Field, Layout, Sample
from sketchmill.input.values.spans import Spans

MAX_NESTING = 4
_MAJORITY = 0.5
_RUNTIME_TIME = re.compile(r"\S+T\S+\.\d{7,9}(Z|[+-]\d\d:\d\d) ")
_BEGINS_WITH_CLIENT = re.compile(r"[^$%]*(\$\{?remote_addr|%[ha])")

ChooseLayout = Callable[[Sample, bool], Layout]
"""This returns the layout for a sample without envelopes. The flag says if it was within one."""


class _Reading(NamedTuple):
    """A _Reading is one way to read a sample: as a layout within some envelopes."""

    layers: tuple[Envelope, ...]
    layout: Layout
    sample: Sample
    """This is the sample without the envelopes."""
    is_optional: bool = False

    @property
    def share(self) -> float:
        """Return the fraction of the sample's records that the layout can parse."""
        return parsed_share(self.layout, self.sample.data)


def recognize(
    sample: Sample, choose: ChooseLayout, document: DocumentEnvelope | None = None
) -> Layout:
    """Return the layout for a sample, within whatever envelopes it has."""
    found: _Reading | None
    if document is None:
        found = _read(sample, choose, 0)
    else:
        records = _contents(document, sample)
        found = _read(records, choose, 1) if records.lines else None
        if found is None or found.layout.format == lines.NAME:
            found = _Reading((), json_lines.layout(records), records)
        if not found.layers:
            found.layout.fields = document.common_fields(found.layout) | found.layout.fields
        # Records of several lines cannot be joined across the objects of a document.
        if not wrap(found.layers, found.layout, NEWLINE, False).has_independent_lines:
            found = _Reading((), json_lines.layout(records), records)
        found = found._replace(layers=(document, *found.layers))
    return wrap(found.layers, found.layout, sample.newline, found.is_optional)


def _read(sample: Sample, choose: ChooseLayout, depth: int) -> _Reading:
    if not sample.lines or depth == MAX_NESTING:
        return _without_envelope(sample, choose, depth)
    is_given = sample.options.describes_format
    layers = [*containers.candidates(sample), *prefixes.candidates(sample)]
    for layer in layers:
        if layer.is_certain and not is_given:
            return _within(layer, sample, choose, depth)
    bare = _without_envelope(sample, choose, depth)
    outer = _carrier_for(sample, bare.layout) if is_given else bare.layout
    if not outer.has_requests:
        layers = [*carriers.candidates(sample, outer), *layers]
    for layer in layers:
        try:
            found = _within(layer, sample, choose, depth)
        except UsageError:  # The format that the user named does not fit the contents.
            continue
        if (_fits_given if is_given else _fits)(found, bare):
            is_extra = layer.is_format and not (is_given or found.layout.has_requests)
            return found._replace(is_optional=found.is_optional or is_extra)
    return bare


def _without_envelope(sample: Sample, choose: ChooseLayout, depth: int) -> _Reading:
    layout = choose(sample, depth > 0)
    layout.newline = sample.newline
    return _Reading((), layout, sample)


def _carrier_for(sample: Sample, given: Layout) -> Layout:
    """Return the layout whose lines may carry those of the format that the user gave."""
    if syslog.score(sample) >= _MAJORITY:
        return syslog.layout(sample)
    return json_lines.layout(sample) if sample.lines[0].startswith('{"') else given


def _within(layer: Envelope, sample: Sample, choose: ChooseLayout, depth: int) -> _Reading:
    """Return the reading of a sample with this envelope on the outside."""
    found = _read(_contents(layer, sample), choose, depth + 1)
    found = found._replace(layers=(layer, *found.layers))
    if layer.writer_name is not None:
        (raw_name,) = qualified(0, Field.of(layer.writer_name)).sources
        layout = wrap(found.layers, found.layout, sample.newline, False)
        error_codes, values = parse_text(layout, sample.data, [raw_name])
        layer.writers = frozenset(_texts(values[raw_name].take(error_codes == 0))) or None
    elif isinstance(layer, carriers.CarrierEnvelope):
        layer.writers = frozenset()
    return found


def _contents(layer: Envelope, sample: Sample) -> Sample:
    """Return the sample of what is within an envelope."""
    layout = wrap([layer], lines.layout(sample), sample.newline, False)
    error_codes, values = parse_text(layout, sample.data, ["line"])
    data = b"".join(line + b"\n" for line in _texts(values["line"].take(error_codes == 0)))
    return sample_of(sample.name, data, sample.options)


def _texts(values: Spans) -> list[bytes]:
    return [values.bytes_at(row) for row in range(len(values.starts))]


def _fits(found: _Reading, bare: _Reading) -> bool:
    """Return whether an envelope that could be part of the format is more likely an envelope."""
    layer, inner, outer = found.layers[0], found.layout, bare.layout
    if layer.name == prefixes.TIME_PREFIX and syslog.score(bare.sample) >= _MAJORITY:
        return False  # The time belongs to the syslog header.
    if outer.has_requests:
        # Many formats take a prefix for a client or a host, but some have such a start.
        is_alike = outer.format in (inner.format, "combined") or len(found.layers) > 1
        return inner.has_requests and is_alike and found.share >= bare.share
    if any(each.is_certain for each in found.layers):
        return not layer.is_format
    if inner.format == lines.NAME:
        return False
    if layer.is_format:
        is_carried = inner.has_requests or (
            layer.name == carriers.SYSLOG and len(found.layers) == 1
        )
        return is_carried and found.share >= _MAJORITY
    if inner.has_requests or outer.format == lines.NAME:
        return True
    if outer.format == "csv":
        return False
    if layer.name == prefixes.COLOURS:
        return outer.format != carriers.SYSLOG or len(found.layers) > 1
    if layer.name == prefixes.TIME_PREFIX and not bare.sample.mostly_matches(_RUNTIME_TIME):
        # An application's own time may be followed by JSON, but hardly by another whole header.
        return inner.has_dynamic_fields and found.share >= _MAJORITY
    return found.share >= _MAJORITY


def _fits_given(found: _Reading, bare: _Reading) -> bool:
    """Return whether the format that the user gave is meant for what is within the envelopes."""
    if bare.layout.format == application.NAME and found.layers[0].name == prefixes.TIME_PREFIX:
        # Without its own time, such a log would be one record that begins at any quoted time.
        return bare.sample.mostly_matches(_RUNTIME_TIME) and found.share >= bare.share
    options, share, bare_share = bare.sample.options, found.share, bare.share
    if share != bare_share or not share:
        return share > bare_share
    if found.layers[0].name == prefixes.TIME_PREFIX and syslog.score(bare.sample) >= _MAJORITY:
        return False  # The time belongs to a syslog header, which the format reads itself.
    # A parser may accept a line with its prefix, which then ends up in the first field.
    if options.log_format is not None:
        return _BEGINS_WITH_CLIENT.match(options.log_format) is not None
    return options.pattern is None and not found.layers[0].is_format
