"""An EnvelopeLayout removes a file's envelopes, and hands their contents to the format's parser.

The rows of its chunks are the lines of the file. If a record has several, as pieces of a long line
or as a stack trace, its values are in the row of the first, and the others are NOT_A_RECORD. A
chunk never ends within a record.
"""

import copy
import functools
from collections.abc import Hashable, Sequence
from dataclasses import field, replace
from typing import Self

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen
from sketchmill.classes import dataclass
from sketchmill.input.blocks import WHOLE_RECORD
from sketchmill.input.envelopes import containers
from sketchmill.input.envelopes.base import Envelope
from sketchmill.input.envelopes.carriers import CarrierEnvelope
from sketchmill.input.envelopes.copying import Coding, Copier, trimmed
from sketchmill.input.envelopes.json_documents import DocumentEnvelope
from sketchmill.input.files.chunks import PADDING, Chunk, ChunkReader, Framer, line_framer
from sketchmill.input.files.source import RECORD_LIMIT
from sketchmill.input.formats import lines
from sketchmill.input.layout import IGNORED, NOT_A_RECORD, Field, Layout, ParsedChunk

_LOOKBACK_BYTES = 256 << 10
_MAX_PENDING_BYTES = RECORD_LIMIT * 3 // 4
_UNFINISHED = (
    f"its partial lines do not end within the limit of {containers.MAX_JOINED_BYTES >> 20} MiB "
    f"and {containers.MAX_JOINED_LINES:,} lines"
)
_CONTENT = "content"


def qualified(level: int, own: Field) -> Field:
    """Return a field of the envelope at this level, with raw names that no format has."""
    return own._replace(sources=tuple(f"\1{level}{name}" for name in own.sources))


@dataclass
class _Unwrapped:
    """An _Unwrapped holds the state of a chunk's lines as their envelopes are removed."""

    lines: Chunk
    error_codes: Bytes
    owners: Integers
    """Each line has the row of the first line of its record, or -1 if it is in no record."""
    is_closed: Flags
    """Each line has a flag that is true if no partial line is open after it."""
    is_blank: Flags
    spans: dict[str, Spans] = field(default_factory=dict)
    notices: tuple[str, ...] = ()


@dataclass(kw_only=True)
class EnvelopeLayout(Layout):
    """An EnvelopeLayout is a format within envelopes, which are listed from the outside in."""

    layers: tuple[Envelope, ...]
    inner: Layout
    keeps_every_line: bool = False
    """If this is true, each line is a record, with the format's values only if it fits that."""
    _copiers: dict[int, Copier] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.envelopes = tuple(layer.name for layer in self.layers)
        own = [f"it has no whole {name} envelope" for name in self.envelopes]
        self.reasons = [*self.inner.reasons, _UNFINISHED, *own]

    def __copy__(self) -> Self:
        layers = tuple(map(copy.copy, self.layers))
        return replace(self, layers=layers, inner=copy.copy(self.inner), _copiers={})

    @property
    def has_independent_lines(self) -> bool:
        """Return whether each line is a record that can be parsed without the lines before it."""
        is_independent = self.keeps_every_line or self.inner.has_independent_lines
        return is_independent and self.is_splittable and not self.lookback_bytes

    @property
    def is_splittable(self) -> bool:
        """Return False for a JSON document, whose nesting is known only from its start."""
        return self.layers[0].framer() is None

    @property
    def lookback_bytes(self) -> int:
        """Return how far before a split the search for its first record begins."""
        has_pieces = any(layer.has_partial_lines for layer in self.layers)
        return _LOOKBACK_BYTES if has_pieces or self._has_multiline_records else 0

    def boundary_state(self, reader: ChunkReader) -> Hashable:
        """Return the position of the next record and the parser's state, or None."""
        if self.has_independent_lines:
            return None
        return self.lookback_bytes and reader.position, self.inner.boundary_state(reader)

    def has_sampled_field(self, name: str) -> bool:
        """Return whether the field appears at the start of the file."""
        if name in self.inner.fields and self.fields.get(name) == self.inner.fields[name]:
            return self.inner.has_sampled_field(name)
        return super().has_sampled_field(name)

    def default_time_field(self) -> str | None:
        """Return the name of the field that most likely holds a record's time, or None."""
        return super().default_time_field() or self.inner.default_time_field()

    @property
    def level_field(self) -> str | None:
        """Return the name of the field with the levels, which may be that of the format within."""
        return super().level_field or (None if self.keeps_every_line else self.inner.level_field)

    def framer(self) -> Framer:
        """Return a Framer for lines that stops only between records."""
        return self._framer(line_framer(self.newline))

    def verbatim_framer(self) -> Framer:
        """Return a Framer like that of `framer`, which keeps blank lines too."""
        return self._framer(line_framer(self.newline, is_verbatim=True))

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names, which are the format's or the envelopes'."""
        unwrapped = self._unwrap(chunk, raw_names)
        records, rows = self._records(unwrapped)
        count, error_codes = len(chunk.starts), unwrapped.error_codes
        names = [name for name in raw_names if not name.startswith("\1")]
        parsed = ParsedChunk(records, error_codes[:0], dict.fromkeys(names, Spans.missing(0)))
        if len(rows):
            parsed = self.inner.parse(records, names)
        spans = {name: _spread(values, rows, count) for name, values in parsed.spans.items()}
        if self.keeps_every_line:
            for values in spans.values():
                unfit = rows[parsed.error_codes != 0]
                values.ends[unfit] = values.starts[unfit]
        else:
            error_codes[unwrapped.is_blank] = NOT_A_RECORD
            error_codes[rows] = parsed.error_codes
            self._ignore_other_writers(unwrapped, rows[parsed.error_codes != 0])
        return parsed._replace(
            chunk=chunk,
            error_codes=error_codes,
            spans=spans | unwrapped.spans,
            notices=parsed.notices + unwrapped.notices,
            owners=unwrapped.owners,
            contents=_spread(_spans_of(records), rows, count),
        )

    def _undeclared_field(self, name: str) -> Field | None:
        for level, layer in enumerate(self.layers):
            if own := layer.undeclared_field(name):
                return qualified(level, own)
        return self.inner.field(name)

    @property
    def _has_multiline_records(self) -> bool:
        return not self.keeps_every_line and type(self.inner).framer is not Layout.framer

    def _copier(self, level: int) -> Copier:
        # Values point into the buffer of their level, so each level has its own.
        return self._copiers.setdefault(level, Copier())

    def _unwrap(self, chunk: Chunk, raw_names: Sequence[str] | None) -> _Unwrapped:
        """Remove the envelopes. If `raw_names` is None, only `is_closed` is needed."""
        count = len(chunk.starts)
        is_closed, is_blank = np.ones(count, np.bool_), np.zeros(count, np.bool_)
        state = _Unwrapped(chunk, np.zeros(count, np.uint8), np.arange(count), is_closed, is_blank)
        for level, layer in enumerate(self.layers):
            prefix = f"\1{level}"
            names = [name[2:] for name in raw_names or () if name.startswith(prefix)]
            own_names = {*names, layer.writers is not None and layer.writer_name}
            wanted = [name for name in own_names if name and name != layer.content_name]
            starts, ends, own, tags = layer.open(state.lines, wanted)
            is_valid = (state.error_codes == 0) & ~state.is_blank
            if own.error_codes.any():
                self._mark_invalid(state, level, np.where(is_valid, own.error_codes, 0))
                is_valid &= own.error_codes == 0
            is_joined = tags is not None and self._join(state, chunk, tags, is_valid)
            if raw_names is None and not any(
                later.has_partial_lines for later in self.layers[level + 1 :]
            ):
                break
            ends = ends if is_valid.all() else np.where(is_valid, ends, starts)
            lines = replace(state.lines, starts=starts, ends=ends)
            if is_joined or layer.coding:
                owners = state.owners if is_joined else None
                coding = layer.coding or Coding.PLAIN
                lines = self._copier(level).copy(_spans_of(lines), coding, owners)
            state.spans |= {prefix + name: values for name, values in own.spans.items()}
            if layer.content_name in names:
                state.spans[f"{prefix}{layer.content_name}"] = _spans_of(lines)
            state.notices += own.notices
            state.lines, is_blank = trimmed(lines)
            state.is_blank = is_blank & (state.error_codes == 0)
        return state

    def _mark_invalid(self, state: _Unwrapped, level: int, own_codes: Bytes) -> None:
        state.error_codes[own_codes != 0] = len(self.inner.reasons) + 2 + level
        state.error_codes[own_codes >= IGNORED] = own_codes[own_codes >= IGNORED]
        state.owners[own_codes == NOT_A_RECORD] = -1

    def _join(self, state: _Unwrapped, chunk: Chunk, tags: Bytes, is_valid: Flags) -> bool:
        """Give each piece of a partial line to the first, and return whether there are any."""
        if tags.max(initial=0) < containers.PARTIAL:
            return False
        owners, is_closed, is_unfinished = containers.join_pieces(chunk, tags, is_valid)
        state.error_codes[owners != np.arange(len(owners))] = NOT_A_RECORD
        state.error_codes[is_unfinished] = len(self.inner.reasons) + 1
        state.owners = owners[state.owners]
        state.is_closed &= is_closed
        return True

    def _records(self, state: _Unwrapped) -> tuple[Chunk, Integers]:
        """Return the records for the format's parser, and the row in which each begins."""
        lines, is_valid = state.lines, state.error_codes == 0
        if not self._has_multiline_records:
            rows = np.flatnonzero(is_valid & ~state.is_blank)
            if len(rows) < len(is_valid):
                lines = replace(lines, starts=lines.starts[rows], ends=lines.ends[rows])
            return lines, rows
        rows = np.flatnonzero(is_valid)
        lines = self._copier(len(self.layers)).copy(_spans_of(lines).take(rows), Coding.PLAIN)
        starts, ends = np.empty((2, len(rows) + 1), np.int64)
        filled = lines.scratch - PADDING
        count, _ = self.inner.framer()(lines.data, 0, filled, filled, True, starts, ends)
        is_first = np.zeros(len(rows), np.bool_)
        firsts = np.searchsorted(lines.starts, starts[:count], "right") - 1
        is_first[firsts] = True
        latest = np.maximum.accumulate(np.where(is_first, rows, -1))
        owners = np.arange(len(is_valid))
        owners[rows] = np.where(latest < 0, rows, latest)
        state.owners = owners[state.owners]
        state.error_codes[rows[~is_first]] = NOT_A_RECORD
        return replace(lines, starts=starts[:count], ends=ends[:count]), rows[firsts]

    def _ignore_other_writers(self, state: _Unwrapped, rows: Integers) -> None:
        """Mark those of the unparsed rows as ignored that another program or container wrote."""
        rows = rows[state.error_codes[rows] < IGNORED]
        for level, layer in enumerate(self.layers if len(rows) else ()):
            if layer.writers is not None:
                is_other = np.ones(len(rows), np.bool_)
                if layer.writer_name is not None:
                    names = state.spans[f"\1{level}{layer.writer_name}"].take(rows)
                    is_other = names.present & ~_is_among(names, layer.writers)
                state.error_codes[rows[is_other]] = IGNORED

    def _framer(self, lines: Framer) -> Framer:
        if own := self.layers[0].framer():
            return own
        return functools.partial(copy.copy(self)._frame, lines) if self.lookback_bytes else lines

    def _frame(
        self, lines: Framer, data: Bytes, position: int, stop: int, filled: int, final: bool,
        starts: Integers, ends: Integers,
    ) -> tuple[int, int]:  # fmt: skip
        """Find the lines up to the first gap between records from `stop` on, or else the last."""
        count, after = lines(data, position, filled, filled, final, starts, ends)
        if not count:
            return count, after
        chunk = Chunk(data, starts[:count], ends[:count], filled + PADDING, 0, None)
        state = self._unwrap(chunk, () if self._has_multiline_records else None)
        is_gap = np.append(True, state.is_closed)  # Gap n is before line n.
        if self._has_multiline_records:
            begins_record = np.zeros(count + 1, np.bool_)
            begins_record[0] = begins_record[self._records(state)[1]] = True
            is_gap &= begins_record
        is_full = count == len(starts) or filled - position >= _MAX_PENDING_BYTES
        is_gap[count] |= (final and after == filled) or (is_full and not is_gap[1:].any())
        gaps = np.flatnonzero(is_gap)
        first_beyond = np.searchsorted(gaps, np.searchsorted(starts[:count], stop))
        gap = int(gaps[min(int(first_beyond), len(gaps) - 1)])
        if gap == 0 and starts[0] < stop:
            return 0, position
        return gap, after if gap == count else int(starts[gap])


def _spans_of(chunk: Chunk) -> Spans:
    return Spans(frozen(chunk.data), chunk.starts, chunk.ends)


def _spread(values: Spans, rows: Integers, count: int) -> Spans:
    """Return `count` values, which are missing except in these rows."""
    if len(rows) == count:
        return values
    starts, ends = np.zeros((2, count), np.int64)
    starts[rows], ends[rows] = values.starts, values.ends
    return Spans(values.data, starts, ends)


def _is_among(values: Spans, words: frozenset[bytes]) -> Flags:
    data, lengths = values.data, values.ends - values.starts
    found = np.zeros(len(lengths), np.bool_)
    for word in words:
        rows = np.flatnonzero(lengths == len(word))
        for index, byte in enumerate(word):
            rows = rows[data[values.starts[rows] + index] == byte]
        found[rows] = True
    return found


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
    is_lacking = is_guessed or inner.has_timeless_records
    return not inner.has_requests and (layer.is_format or is_lacking)
