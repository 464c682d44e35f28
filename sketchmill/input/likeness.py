"""A small file that is plainly like an earlier one gets its layout, without being detected.

Detection takes several times as long as parsing a hundred lines. What it makes of an access log,
JSON or logfmt follows from the outline of the first lines: which columns or keys they have, and
which kinds of values stand in each. For CSV it follows from the header. A layout that rests on more
than that, such as a guess from the values, an envelope or an application's style of headers, is
never passed on. This module and `outlines` must follow any change in what detection heeds.
"""

import itertools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from sketchmill.errors import UsageError
from sketchmill.input.byte_search import (
    NEWLINE,
    OPEN_BRACE,
)
from sketchmill.input.detect.formats import check_text, columnar_format
from sketchmill.input.detect.samples import parsed_share, sample_of, whole_statuses
from sketchmill.input.detect.time_fields import better_time_field, possible_time_fields
from sketchmill.input.files.small_files import Item, Loaded, SmallFile, load_in_batches
from sketchmill.input.files.source import HEAD_BYTES, Source
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import catalog, combined, json_lines
from sketchmill.input.formats.csv_table import CsvLayout, has_csv_extension, is_number_or_date
from sketchmill.input.formats.definition import Form
from sketchmill.input.formats.json_layout import JsonLayout
from sketchmill.input.formats.logfmt import LogfmtLayout
from sketchmill.input.formats.registry import FORMATS, is_definition
from sketchmill.input.formats.w3c import W3CLayout
from sketchmill.input.layout import LOGGED_CLIENT, Layout, TextSample, find_name
from sketchmill.input.outlines import hash_outlines
from sketchmill.input.request import ScanRequest
from sketchmill.storage.listing import InputFile

_MAX_OUTLINES = 256
_MAX_ATTEMPTS = 8
# Colours are an envelope, and a log of messages is searched for requests beyond its first lines.
_COLOUR, _REQUEST_WORDS = b"\x1b", (b"GET", b"POST", b"HTTP/")
_FRACTION_OF_STATUS = re.compile(rb"\.0(?<=\d{3}\.0)0*+(?![\d.])")
_FIRST_LABEL = re.compile(rb"[A-Za-z_][\w.-]*=")
_BOM = b"\xef\xbb\xbf"


class _Model(NamedTuple):
    """A _Model is a layout that may be passed on, with what a file must be checked for besides."""

    layout: Layout
    has_rival_times: bool
    has_statuses: bool
    form: Form | None
    """If a definition describes the format, this is the form that recognizes the model."""


class NeighbourLayouts:
    """NeighbourLayouts finds the layouts of one task's small files, detecting each kind once."""

    def __init__(self, request: ScanRequest) -> None:
        self._request, self._options = request, request.text_options
        self._is_plain = request.is_plain
        self._models: dict[Hashable, _Model | None] = {}
        self._attempts = Counter[Hashable]()

    def load(self, files: Iterable[tuple[Item, InputFile | None]]) -> Iterator[Loaded[Item]]:
        """Read those of some files that are small, and yield them with their outlines."""
        return itertools.chain.from_iterable(map(self.outlined, load_in_batches(files)))

    def outlined(self, loaded: Sequence[Loaded[Item]]) -> Iterator[Loaded[Item]]:
        """Give each file its header of CSV, or the hash of its outline, in one call of a kernel."""
        headers, heads = [], []
        for _, small in loaded:
            header = head = b""
            if small and (text := small.text) and _COLOUR not in text and not self._is_plain:
                if self._options.format == "csv" or has_csv_extension(small.file.name):
                    header = text[: text.index(NEWLINE) + 1]
                else:
                    head = text
            headers.append(header)
            heads.append(head)
        hashes = hash_outlines(heads)
        for (item, small), header, hashed in zip(loaded, headers, hashes, strict=True):
            yield item, small and SmallFile(*small[:3], header or hashed)

    def layout_of(self, small: SmallFile) -> tuple[Layout | None, TextFile | None]:
        """Return a file's layout, and the open file too if that layout had to be detected.

        The layout is None if the file has something to report. If a neighbour's layout fails on
        any line, the file must be detected after all.
        """
        if (text := small.text) is None:
            return None, None
        name, outline = small.file.name, small.outline
        if (model := self._models.get(outline)) and self._suits(model, name, text):
            return model.layout, None
        source = Source(small.file, self._options.encoding, small)
        if (layout := self._detected(source, text)) is None:
            return None, None
        # The first file with an outline may have a bad line, and so be no model.
        if outline and not model and self._attempts[outline] < _MAX_ATTEMPTS:
            if len(self._models) == _MAX_OUTLINES:
                self._models, self._attempts = {}, Counter()
            self._attempts[outline] += 1
            self._models[outline] = self._model(layout, outline, name, text)
        return layout, TextFile(source, layout)

    def checked_layout_of(self, small: SmallFile) -> Layout | None:
        """Return a layout for a caller that will not parse the file, or None as `layout_of` does.

        Where its records begin and end is then as detection would find.
        """
        if not (text := small.text) or text[-1] != NEWLINE:
            return None
        layout, detected = self.layout_of(small)
        if isinstance(layout, CsvLayout) and not detected:
            return layout if parsed_share(layout, text[layout.header_bytes :]) == 1 else None
        return layout

    def _detected(self, source: Source, text: bytes) -> Layout | None:
        options = self._options
        if source.encoding or columnar_format(source, options) or not text.startswith(source.head):
            return None
        try:
            if self._is_plain:
                check_text(source.file.name, text)
            return self._request.layouts.detect(source, options)
        except UsageError:
            return None

    def _sample(self, name: str, text: bytes) -> TextSample:
        end = len(text) if len(text) < HEAD_BYTES else text.rfind(NEWLINE, 0, HEAD_BYTES) + 1
        return sample_of(name, text[:end], self._options)

    def _model(self, layout: Layout, outline: Hashable, name: str, text: bytes) -> _Model | None:
        """Return the model that a file is for others with its outline, or None if it is none."""
        sample = self._sample(name, text)
        if layout.envelopes or layout.time_field or is_definition(self._options.format):
            return None
        if isinstance(outline, bytes):
            is_settled = isinstance(layout, CsvLayout) and _follows_from_header(layout, outline)
        elif text[0] == OPEN_BRACE:
            is_settled = isinstance(layout, JsonLayout) and _follows_from_keys(layout, sample)
        elif _FIRST_LABEL.match(text.lstrip()):
            is_settled = isinstance(layout, LogfmtLayout) and layout.format == "logfmt"
            is_settled = is_settled and not (layout.has_requests or _may_join_times(layout))
        else:
            is_settled = _follows_from_columns(layout)
        records = sample.data[layout.header_bytes :]
        if not is_settled or parsed_share(layout, records) < 1:
            return None
        model = _Model(
            layout,
            has_rival_times=not layout.has_requests and len(possible_time_fields(layout)) > 1,
            has_statuses=bool(whole_statuses(layout.fields, [dict.fromkeys(layout.fields, 200.0)])),
            form=self._form(layout, name, text),
        )
        if not model.form and isinstance(FORMATS.get(layout.format), catalog.BuiltInFormat):
            return None
        return model if self._suits(model, name, text) else None

    def _form(self, layout: Layout, name: str, text: bytes) -> Form | None:
        """Return the form that recognizes a file, since a form's parser accepts more than that."""
        defined = FORMATS.get(layout.format)
        if not isinstance(defined, catalog.BuiltInFormat):
            return None
        if len(defined.definition.forms) == 1:  # All lines have the outline of the first.
            text = text[: text.index(NEWLINE) + 1]
        sample, forms = self._sample(name, text), defined.definition.forms
        if defined.folder == catalog.COMBINED and 2 * combined.score(sample) < 1:
            return None
        form = defined.definition.best_form(sample) if len(forms) > 1 else forms[0]
        return form if 2 * form.share(sample) >= 1 else None

    def _suits(self, model: _Model, name: str, text: bytes) -> bool:
        """Tell whether a file with a model's outline is free of whatever else detection heeds."""
        layout = model.layout
        if isinstance(layout, CsvLayout):
            escape = b'"' if layout.dialect.separator == "\t" else b"\\"
            if escape in text or (b"#" in text and b"\n#" in text):
                return False
            if model.has_statuses and _FRACTION_OF_STATUS.search(text):
                return False
        elif not layout.has_requests and any(word in text for word in _REQUEST_WORDS):
            return False
        if model.form and self._form(layout, name, text) is not model.form:
            return False
        return not (model.has_rival_times and better_time_field(layout, self._sample(name, text)))


def _follows_from_columns(layout: Layout) -> bool:
    """Tell whether a layout is an access log's, in which no column's meaning is a guess."""
    has_fixed_columns = layout.has_independent_lines and not layout.has_dynamic_fields
    return (
        layout.has_requests
        and (has_fixed_columns or isinstance(layout, W3CLayout))
        and all(about == LOGGED_CLIENT for about, _ in layout.notices)
    )


def _follows_from_keys(layout: JsonLayout, sample: TextSample) -> bool:
    """Tell whether a layout of JSON rests on no share of the lines and no size of a value."""
    first = json_lines.layout(sample)
    if first.kind is not layout.kind or first.fields.keys() != layout.fields.keys():
        return False  # Later lines have decided it.
    guessed = {
        each.sources[0]: notice
        for about, notice in layout.notices
        if (each := layout.fields.get(about))
    }
    forms = (form for each in catalog.definitions(catalog.JSON) for form in each.forms)
    for form in (each for each in forms if each.has_keys(layout.fields)):
        if form.min_share and 0 < sample.share_matching(re.compile(form.match)) < 1:
            return False
        rules = (rule for choice in form.fields.values() for rule in choice.rules)
        for rule in (each for each in rules if len(each.integer_units) > 1):
            if guessed.get(rule.field.sources[0], rule.notice) != rule.notice:
                return False  # The size of the integers has chosen their unit.
    return not _may_join_times(layout)


def _follows_from_header(layout: CsvLayout, line: bytes) -> bool:
    """Tell whether a layout of CSV has the names of the first line, and no other line decides."""
    dialect = layout.dialect
    cells = dialect.header.split(dialect.separator.encode())
    return (
        dialect.data_start == len(line)
        and dialect.header == line.removeprefix(_BOM).rstrip(b"\r\n")
        and len(cells) == len(dialect.names) > 1
        and all(cell.strip(b'" ') for cell in cells)
        and sum(mark in dialect.header for mark in b",;\t|") == 1
        and not (any(map(is_number_or_date, dialect.names)) or dialect.header.startswith(b"#"))
        and not (layout.totals_are_data or _may_join_times(layout))
    )


def _may_join_times(layout: Layout) -> bool:
    return bool(find_name("date", layout.fields) and find_name("time", layout.fields))
