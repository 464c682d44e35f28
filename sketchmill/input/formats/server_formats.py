"""This module turns an nginx `log_format` or an Apache `LogFormat` into a TemplateLayout.

The format can be pasted from the server's configuration, with or without the directive's name.
"""

import itertools
import re
from collections.abc import Iterator

from sketchmill.errors import UsageError, param
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.formats.template import TemplateLayout, Variable, VariableKind
from sketchmill.input.formats.web_fields import common_fields
from sketchmill.input.layout import SERVER_FORMAT, Field, Layout, TextSample, raw_fields
from sketchmill.input.values.times import compile_time_format
from sketchmill.regexes import lazy_regex

_VARIABLE = lazy_regex(r"\$(?:\{(\w+)\}|(\w+))")
_DIRECTIVE = lazy_regex(r"%(?:!?[\d,]+)?([<>]?)(?:\{([^}]*)\})?([<>]?)(\^t[io]|\^FB|[A-Za-z%])")
_NGINX_TOKEN = lazy_regex(
    r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|#[^\n]*|(;)|([^\s;]+)""", re.DOTALL
)
_EPOCH_WITH_FRACTION = lazy_regex(
    r"(%\{(?:begin:|end:)?sec\}t)\.%\{(?:begin:|end:)?[mu]sec_frac\}t"
)
_APACHE_NAMES = {
    "a": "remote_addr", "A": "server_addr", "b": "body_bytes_sent", "B": "body_bytes_sent",
    "D": "request_time_us", "f": "request_filename", "h": "remote_host", "H": "server_protocol",
    "I": "request_length", "k": "keepalive_requests", "l": "ident", "L": "log_id",
    "m": "request_method", "O": "bytes_sent", "p": "server_port", "P": "pid",
    "q": "query_with_mark", "r": "request", "R": "handler", "s": "status",
    "S": "bytes_transferred", "T": "request_time", "u": "remote_user", "U": "uri",
    "v": "server_name", "V": "host", "X": "connection_status", "^FB": "first_byte_time_us",
}  # fmt: skip
_APACHE_PREFIXES = {
    "i": "http_", "o": "sent_http_", "C": "cookie_", "e": "", "n": "", "x": "", "c": "",
    "^ti": "trailer_", "^to": "sent_trailer_",
}  # fmt: skip
_APACHE_VARIANTS = {
    ("T", "ms"): "request_time_ms", ("T", "us"): "request_time_us", ("a", "c"): "peer_addr",
    ("h", "c"): "peer_host", ("p", "remote"): "remote_port", ("t", "sec"): "msec",
    ("t", "msec"): "msec", ("t", "usec"): "msec",
}  # fmt: skip
_INTEGERS = {"status", "body_bytes_sent", "bytes_sent", "request_time_us", "request_time_ms"}
_LISTS = lazy_regex(r"upstream_.*|.*forwarded_for|remote_addr|remote_host")
_TEXTS = lazy_regex(r"request|http_.*|sent_http_.*|message")
_INNER_SPACES = {"time_local": 1, "request": 2}
_REQUEST_URI_PARTS = (
    ("uri", "is_args", "args"),
    ("uri", "is_args", "query_string"),
    ("uri", "query_with_mark"),
)
MAX_VARIABLES = 250


class _VariableName(str):
    """A _VariableName marks a part of a format as a variable. Plain strings are literal text."""


class _TimeFormat(str):
    """A _TimeFormat marks a part of a format as a strftime format, from Apache's %{...}t."""


def layout(sample: TextSample) -> Layout:
    """Return the layout for the `log_format` option, or raise UsageError if it is invalid."""
    text = _unquoted(sample.options.log_format or "")
    parts = list(_nginx_parts(text) if _VARIABLE.search(text) else _apache_parts(text))
    parts, time_format = _with_one_time(parts)
    prefix, variables = _variables(parts, time_format)
    names = [variable.name for variable in variables]
    if not 0 < len(variables) <= MAX_VARIABLES:
        raise UsageError(
            f"{param('log_format')} has {len(variables)} variables, but needs 1 to "
            f"{MAX_VARIABLES}; paste nginx's log_format ($remote_addr ...) or Apache's LogFormat "
            "(%h ...), and in a shell put it in single quotes so that it is not expanded"
        )
    fields = common_fields(names)
    if time_format:
        fields["time"] = Field(("time_local",), time_format=time_format)
    sizes = [
        n for n, name in enumerate(names) if name in ("status", "body_bytes_sent", "bytes_sent")
    ]
    return TemplateLayout(
        format=SERVER_FORMAT,
        fields=fields
        | {name: field for name, field in raw_fields(names).items() if name not in fields},
        kind=LogKind.REQUESTS,
        dash_is_missing=True,
        prefix=prefix,
        variables=variables,
        required=max(sizes, default=len(variables) - 1) + 1,
    )


def nginx_variables(template: str) -> tuple[str, list[Variable]]:
    """Return the literal prefix and the variables of a template in nginx's syntax."""
    return _variables(list(_nginx_parts(template)), None)


def _unquoted(text: str) -> str:
    """Return the bare format, without the directive's name and quotes if they were pasted too."""
    text = text.strip()
    directive = re.match(r"(?:#.*\n\s*)*log_format\s+[^\s'\"]+\s+(escape=\w+\s+)?", text)
    if directive or re.fullmatch(r"('[^']*'\s*(#.*\n\s*)*)+;?(\s*#.*)?", text):
        tokens = _NGINX_TOKEN.finditer(text, directive.end() if directive else 0)
        strings = itertools.takewhile(lambda token: not token[3], tokens)
        return _unescaped("".join(token[1] or token[2] or token[4] or "" for token in strings))
    quoted = re.fullmatch(r'(LogFormat\s+)?"((?:[^"\\]|\\.)*)"(\s+[\w-]+)?', text, re.DOTALL)
    return _unescaped(quoted[2] if quoted else text)


def _unescaped(text: str) -> str:
    escapes = {"t": "\t", "n": "", "\n": "", '"': '"', "'": "'", "\\": "\\"}
    return re.sub(r"\\(.)", lambda found: escapes.get(found[1], found[0]), text, flags=re.DOTALL)


def _nginx_parts(text: str) -> Iterator[str]:
    position = 0
    for variable in _VARIABLE.finditer(text):
        yield text[position : variable.start()]
        yield _VariableName((variable[1] or variable[2]).lower())  # nginx ignores their case.
        position = variable.end()
    yield text[position:]


def _apache_parts(text: str) -> Iterator[str]:
    text = _EPOCH_WITH_FRACTION.sub(r"\1", text)  # An epoch time is read with its fraction.
    position, has_final_status = 0, bool(re.search(r"%[!\d,]*>s", text))
    for directive in _DIRECTIVE.finditer(text):
        yield text[position : directive.start()]
        position = directive.end()
        argument, letter = directive[2] or "", directive[4]
        if letter == "t":
            argument = re.sub(r"^(begin|end):?", "", argument)
        if letter == "%":
            yield "%"
        elif (letter, argument) in _APACHE_VARIANTS:
            yield _VariableName(_APACHE_VARIANTS[letter, argument])
        elif letter == "t" and not argument:
            yield from ("[", _VariableName("time_local"), "]")
        elif letter == "t":
            yield _TimeFormat("%f" if argument.endswith("_frac") else argument)
        elif letter == "s" and has_final_status and ">" not in directive[0]:
            yield _VariableName("original_status")
        elif letter in _APACHE_PREFIXES:
            yield _VariableName(_APACHE_PREFIXES[letter] + re.sub(r"\W", "_", argument.lower()))
        elif letter in _APACHE_NAMES:
            yield _VariableName(_APACHE_NAMES[letter])
        else:
            raise UsageError(
                f"{param('log_format')} has {directive[0]}, which is not a directive of Apache's "
                'mod_log_config; replace it with %{name}e to read it as the field "name"'
            )
    yield text[position:]


def _with_one_time(parts: list[str]) -> tuple[list[str], str | None]:
    """Merge a run of Apache's %{...}t directives, and the text between them, into one variable.

    The result is the new parts and the time format of that variable, or None if there is no run.
    """
    first = next((n for n, part in enumerate(parts) if isinstance(part, _TimeFormat)), None)
    if first is None:
        return parts, None
    run = list(itertools.takewhile(lambda part: not isinstance(part, _VariableName), parts[first:]))
    while not isinstance(run[-1], _TimeFormat):
        run.pop()
    time_format = "".join(run)
    if time_format == "%f":  # This fraction stands apart from the time that it belongs to.
        return _with_one_time([*parts[:first], _VariableName("time_fraction"), *parts[first + 1 :]])
    compile_time_format(time_format)
    rest = [
        _VariableName("") if isinstance(part, _TimeFormat) else part
        for part in parts[first + len(run) :]
    ]
    # Brackets around the time are literals of the line.
    before, inner, after = re.split(r"(%.*\w)", time_format, maxsplit=1)
    return [*parts[:first], before, _VariableName("time_local"), after, *rest], inner


def _variables(parts: list[str], time_format: str | None) -> tuple[str, list[Variable]]:
    """Return the literal prefix, and each variable with the literal text that follows it."""
    prefix, variables = "", list[Variable]()
    used = (part for part in parts if part or isinstance(part, _VariableName))
    for are_names, group in itertools.groupby(used, lambda part: isinstance(part, _VariableName)):
        run = tuple(map(str, group))
        if not are_names and variables:
            variables[-1] = variables[-1]._replace(after="".join(run))
        elif not are_names:
            prefix = "".join(run)
        else:
            # Adjacent variables cannot be separated, but together they may form a request URI.
            name = run[0] if len(run) == 1 else "request_uri" if run in _REQUEST_URI_PARTS else ""
            repeated = any(variable.name == name for variable in variables)
            variables.append(
                Variable("" if repeated else name, _kind_of(name), "", _INNER_SPACES.get(name, 0))
            )
    for index, variable in enumerate(variables):
        if variable.name == "time_local" and time_format:
            variable = variable._replace(inner_spaces=len(time_format.split()) - 1)
        # The number of inner spaces matters only for a value that ends at a space.
        variables[index] = (
            variable if variable.after[:1] in (" ", "") else variable._replace(inner_spaces=0)
        )
    return prefix, variables


def _kind_of(name: str) -> VariableKind:
    if name in _INTEGERS:
        return VariableKind.INTEGER
    if _LISTS.fullmatch(name):
        return VariableKind.LIST
    return VariableKind.TEXT if _TEXTS.fullmatch(name) else VariableKind.WORD
