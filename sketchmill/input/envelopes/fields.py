"""This module gives a format and its envelopes one set of fields."""

from collections.abc import Sequence

from sketchmill.input.blocks import WHOLE_RECORD
from sketchmill.input.envelopes.base import Envelope
from sketchmill.input.envelopes.carriers import CarrierEnvelope
from sketchmill.input.envelopes.json_documents import DocumentEnvelope
from sketchmill.input.envelopes.layout import EnvelopeLayout, qualified
from sketchmill.input.formats import lines
from sketchmill.input.layout import Field, Layout

_CONTENT = "content"


def wrap(layers: Sequence[Envelope], inner: Layout, newline: int, is_optional: bool) -> Layout:
    """Return the layout of a format within envelopes, which are listed from the outside in.

    If `is_optional` is true, the file keeps the format of its innermost envelope, and a line that
    does not fit `inner` is a record too. Where two fields have one name, the other one gets the
    envelope's name or "content" as a prefix, as in "cri.time".
    """
    if not layers:
        return inner
    is_unknown = inner.format == lines.NAME
    fields = {"message": Field.of("line")} if is_unknown else dict(inner.fields)
    notices = list(inner.notices)
    for level, layer in reversed(list(enumerate(layers))):
        for name, own in layer.fields.items():
            if name in fields and not _takes_precedence(layer, name, inner):
                name = f"{layer.name}.{name}"
            elif name in fields:
                fields[f"{_CONTENT}.{name}"] = fields[name]
                notices = [(f"{_CONTENT}.{of}" if of == name else of, why) for of, why in notices]
            fields[name] = qualified(level, own)
        if isinstance(layer, CarrierEnvelope):
            notices += [
                (of, why)
                for of, why in layer.layout.notices
                if of not in fields or fields[of] != inner.fields.get(of)
            ]
        if isinstance(layer, DocumentEnvelope) and layer.is_guess:
            notices.append(("", f'the objects under the key "{layer.key}" are read as the records'))
    # Without its envelopes such a file is plain lines, and a query for them keeps its meaning.
    if not layers[0].is_format and not (inner.has_dynamic_fields and "line" in fields):
        fields["line"] = Field.of(WHOLE_RECORD)
    name = layers[-1].name if is_optional else inner.format
    is_json = any(layer.name == "json" for layer in layers)
    return EnvelopeLayout(
        layers=tuple(layers),
        inner=inner,
        keeps_every_line=is_optional or is_unknown,
        format="json" if is_unknown and layers[0].name == "docker" else name,
        fields=fields,
        kind=inner.kind,
        has_dynamic_fields=inner.has_dynamic_fields or is_json,
        notices=tuple(notices),
        dash_is_missing=inner.dash_is_missing,
        newline=newline,
    )


def _takes_precedence(layer: Envelope, name: str, inner: Layout) -> bool:
    """Return whether an envelope's field gets a name that a field within it has too."""
    if isinstance(layer, DocumentEnvelope):
        return False
    if name != "time":
        return layer.is_format
    own = inner.fields.get(name)
    if own is None:
        return layer.is_format
    is_guessed = own.time_error is not None or any(of == name for of, _ in inner.notices)
    return not inner.has_requests and (layer.is_format or is_guessed)
