"""These envelopes are formats of their own, one of whose fields carries a line of another log.

They are syslog, and the JSON of log shippers such as CloudWatch, journald and OpenTelemetry.
"""

from collections.abc import Iterator, Sequence

from sketchmill.classes import dataclass
from sketchmill.input.envelopes.base import Contents, Envelope
from sketchmill.input.envelopes.copying import Coding
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.layout import Field, Layout, TextSample

SYSLOG = "syslog"
_JSON_KEYS = ("message", "log", "MESSAGE", "textPayload", "body.stringValue")


@dataclass(kw_only=True)
class CarrierEnvelope(Envelope):
    """A CarrierEnvelope parses each line with a layout, and takes one value as the content."""

    layout: Layout
    carried: str
    """This is the raw name of the content."""

    def open(self, chunk: Chunk, raw_names: Sequence[str]) -> Contents:
        """Find each line's content, and the values of these raw names."""
        own = self.layout.parse(chunk, list(dict.fromkeys([*raw_names, self.carried])))
        content = own.spans[self.carried]
        spans = {name: own.spans[name] for name in raw_names}
        if self.layout.dash_is_missing:
            spans = {name: values.without_dashes() for name, values in spans.items()}
        return Contents(content.starts, content.ends, own._replace(spans=spans))

    def undeclared_field(self, name: str) -> Field | None:
        """Return the field as the envelope's own format would."""
        return self.layout.field(name)


def candidates(sample: TextSample, bare: Layout) -> Iterator[Envelope]:
    """Yield the envelopes that a file may have if its lines are in the layout `bare`."""
    if bare.format == SYSLOG:
        yield CarrierEnvelope(
            name=SYSLOG,
            layout=bare,
            carried="message",
            fields=bare.fields,
            is_format=True,
            writer_name="program",
        )
    elif sample.lines[0].lstrip().startswith("{") and b"HTTP/" in sample.data:
        for key in (key for key in _JSON_KEYS if key in bare.fields):
            yield CarrierEnvelope(
                name="json",
                layout=bare,
                carried=bare.fields[key].sources[0],
                fields=bare.fields,
                is_format=True,
                coding=Coding.PLAIN,  # The JSON parser has used up the room for unescaped values.
            )
