"""This module builds the Layout that a definition describes, for the sample of one file."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from functools import partial

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, suggestion
from sketchmill.input.blocks import WHOLE_RECORD
from sketchmill.input.detect.samples import parsed_share, whole_lines
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.formats import combined_parser, json_layout, logfmt, ltsv
from sketchmill.input.formats import web_fields as web
from sketchmill.input.formats.definition import Form, FormatDefinition
from sketchmill.input.formats.delimited import DelimitedLayout, declared_columns, split_names
from sketchmill.input.formats.nesting import FilteredLayout, NestedLayout, settings_of
from sketchmill.input.formats.server_formats import MAX_VARIABLES, nginx_variables
from sketchmill.input.formats.template import TemplateLayout, VariableKind
from sketchmill.input.layout import Field, Layout, TextSample, raw_fields
from sketchmill.input.values.rewriting import without

Records = Sequence[Mapping[str, object]]

_QUOTED = re.compile(r'(?<= )"\$(\w+)"(?= |$)')
_COMBINED_PREFIX = "combined"
_MAX_TEMPLATE_VARIABLES = MAX_VARIABLES // 2


@dataclass(frozen=True)
class DefinedFormat:
    """A DefinedFormat is the Format that a definition describes."""

    definition: FormatDefinition

    def score(self, sample: TextSample) -> float:
        """Return the fraction of the sample's lines that the definition recognizes."""
        return self.definition.share(sample)

    def layout(self, sample: TextSample) -> Layout:
        """Return the layout of the form that fits the sample best."""
        records = _records(self.definition.forms[0], sample)
        form = self.definition.best_form(sample, {key for each in records for key in each})
        return layout_of(form, self.definition.name, sample)


def layout_of(form: Form, name: str, sample: TextSample, records: Records | None = None) -> Layout:
    """Return the layout of a form, with `name` as its format.

    `records` are the sample's parsed lines, if the caller has them already.
    """
    records = _records(form, sample) if records is None else records
    layout = _parser(form, name, sample, records)
    if form.prefix:
        layout = _behind_prefix(form, layout)
    layout.format, layout.kind = name, LogKind.REQUESTS if form.web else LogKind.OTHER
    layout.dash_is_missing = form.web or form.parser not in ("json", "logfmt")
    if form.missing:
        absent = partial(without, text=form.missing)
        layout.fields = {
            name: field._replace(transforms=(absent, *field.transforms))
            for name, field in layout.fields.items()
        }
    _add_fields(layout, form, records)
    return _filtered(layout, form, sample)


def _filtered(layout: Layout, form: Form, sample: TextSample) -> Layout:
    """Return a layout that ignores the lines of other kinds, unless the file has only those."""
    only, skip = (
        {key: text for key, text in texts.items() if key in layout.fields}
        for texts in (form.only, form.skip)
    )
    if not (only or skip or form.ignore):
        return layout
    layout.newline = sample.newline
    found = FilteredLayout(
        **settings_of(layout), parser=layout, only=only, skip=skip, ignore=form.ignore
    )
    if (
        (only or skip)
        and not parsed_share(found, sample.data)
        and parsed_share(layout, sample.data)
    ):
        wanted = " and ".join(
            f'"{key}" {"not " * (texts is skip)}beginning with "{text}"'
            for texts in (only, skip)
            for key, text in texts.items()
        )
        notice = f"none of the first lines has {wanted}, so lines of every kind were counted"
        found.notices, found.only, found.skip = (*found.notices, ("", notice)), {}, {}
    return found


def _records(form: Form, sample: TextSample) -> Records:
    """Return the keys and values in a sample, or nothing if the parser does not use keys."""
    if form.parser == "json":
        lines = whole_lines(sample)
        return json_layout.sampled_records(line[max(line.find("{"), 0) :] for line in lines)
    if form.parser == "logfmt":
        return logfmt.sampled_records(sample)
    return list(map(ltsv.sampled_record, whole_lines(sample))) if form.parser == "ltsv" else []


def _parser(form: Form, name: str, sample: TextSample, records: Records) -> Layout:
    """Return the layout of a form's parser, whose fields are the raw values."""
    if form.parser == "json":
        return json_layout.plain_layout(records)
    if form.parser == "logfmt":
        return logfmt.layout(sample)
    if form.parser == "ltsv":
        fields = raw_fields(label for record in records for label in record)
        return ltsv.LtsvLayout(
            format=name, fields=fields, has_dynamic_fields=True, reasons=ltsv.REASONS
        )
    if form.parser == "delimited":
        return _delimited(form, name, sample)
    return _template(form.template, name, form)


def _template(template: str, name: str, form: Form) -> TemplateLayout:
    kinds = dict.fromkeys(form.integers, VariableKind.INTEGER)
    kinds |= dict.fromkeys(map(str.lower, _QUOTED.findall(template)), VariableKind.QUOTED)
    prefix, variables = nginx_variables(_QUOTED.sub(r"$\1", template))
    names = [variable.name for variable in variables]
    if not 0 < len(names) <= _MAX_TEMPLATE_VARIABLES or "" in names:
        raise UsageError(
            f"the template {template!r} needs 1 to {_MAX_TEMPLATE_VARIABLES} variables such as "
            "$status, with different names and with text between them"
        )
    for wanted in filter(None, (form.required, *form.integers)):
        if wanted not in names:
            raise UsageError(f"the template has no ${wanted}; {suggestion(wanted, names)}")
    return TemplateLayout(
        format=name,
        fields=raw_fields(names),
        prefix=prefix,
        variables=[
            each._replace(kind=kinds[each.name], inner_spaces=0) if each.name in kinds else each
            for each in variables
        ],
        required=names.index(form.required) + 1 if form.required else len(names),
        padded=form.padded,
    )


def _delimited(form: Form, name: str, sample: TextSample) -> DelimitedLayout:
    declared = [declared_columns(line, form.directive, form.separator) for line in sample.lines]
    columns, comment = next(filter(None, declared), form.columns), form.comment or form.directive
    if not columns and not form.directive and sample.lines:
        comment = sample.lines[0]  # The header recurs where files were concatenated.
        columns = split_names(comment, form.separator)
    if not columns:
        raise UsageError(
            f"{sample.name} has no line near its start that names the columns, so it is not in "
            f"the {name} format"
        )
    return DelimitedLayout(
        format=name,
        fields=raw_fields([*columns, *(column for each in declared for column in each)]),
        has_dynamic_fields=bool(form.directive),
        reasons=["its number of values does not match the columns"],
        columns=columns,
        separator=form.separator,
        quoting=form.quoting,
        padded=form.padded,
        comment=comment,
        directive=form.directive,
    )


def _behind_prefix(form: Form, inner: Layout) -> NestedLayout:
    outer: Layout
    if form.prefix == _COMBINED_PREFIX:
        outer, rest = combined_parser.plain_layout(), "extra"
        names = frozenset(combined_parser.RAW_NAMES).difference(inner.fields)
    else:
        found = _template(form.prefix, inner.format, Form("template"))
        *first, last = found.variables
        variables = [*first, last._replace(kind=VariableKind.TEXT)]
        outer, rest = dataclasses.replace(found, variables=variables), last.name
        names = frozenset(outer.fields)
    settings = settings_of(inner)
    settings["fields"] = inner.fields | outer.fields
    return NestedLayout(
        **settings,
        outer=outer,
        outer_names=names,
        rest=rest,
        inner=inner,
        is_inner_required=form.prefix != _COMBINED_PREFIX,
    )


def _add_fields(layout: Layout, form: Form, records: Records) -> None:
    """Put the fields that a form derives before the layout's raw ones."""
    raw, unlisted = layout.fields, {"line": Field.of(WHOLE_RECORD)}
    fields = _by_nginx_names(form, raw) if form.nginx_names else {}
    for name, choice in form.fields.items():
        rule = next((each for each in choice.rules if raw.keys() >= {*each.field.sources}), None)
        if rule is None and not layout.has_dynamic_fields:
            if choice.is_optional:
                continue
            missing = next(each for each in choice.rules[0].field.sources if each not in raw)
            raise UsageError(
                f'the field "{name}" comes from "{missing}", which the {layout.format} format does '
                f"not have; {suggestion(missing, raw)}"
            )
        field, notice = (rule or choice.rules[0]).for_sample(records)
        if rule and len(field.sources) == 1:
            field = field._replace(transforms=raw[field.sources[0]].transforms + field.transforms)
        if rule or not (choice.is_optional or name in raw):
            fields[name] = field
            layout.notices = (*layout.notices, *([(name, notice)] if notice else []))
        else:
            unlisted[name] = field  # Later records may have its values.
    is_hidden = form.parser == "template" or bool(form.prefix)
    layout.fields = fields | {
        name: field
        for name, field in raw.items()
        if name not in fields and not (is_hidden and name.startswith("_"))
    }
    if form.parser in ("json", "logfmt"):
        del unlisted["line"]  # A later record may have a key of that name.
    layout.unlisted_fields = unlisted


def _by_nginx_names(form: Form, raw: dict[str, Field]) -> dict[str, Field]:
    common = web.common_fields(raw)
    if form.parser == "template":
        return common
    # Among keys, "request" may hold just the URL, and a common field's own name takes precedence.
    for name, part in (("path", web.path_of), ("query", web.query_of)):
        if "request" in raw:
            common[name] = Field.of("request", web.target_or_url_of, part)
    return {name: raw.get(name, field) for name, field in common.items()}
