"""This module makes Typer commands of the jobs, and turns errors into messages and exit codes."""

import atexit
import functools
import gc
import os
import pkgutil
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from jobs.cli.exit_codes import FAILED, REFUSED
from jobs.cli.messages import say, separate_standard_error, showing_log
from jobs.cli.parameters import Command, adjusted, for_typer
from sketchmill.engines.spark import session
from sketchmill.errors import SketchmillError, UsageError, cause_of, naming_flags

_HELP = """Answer questions about log archives in one pass, with bounds on the estimates.

\b
  sketchmill summarize /var/log/nginx
  sketchmill top access.log --field path --where 'status>=500'
  sketchmill percentiles access.log --field latency -q 0.5,0.99 --window 1h
"""


def run(
    commands: Mapping[str, Command | str],
    arguments: Sequence[str] | None = None,
    headings: Mapping[str, str] | None = None,
) -> None:
    """Run one of the commands. If there is only one, the arguments do not name it.

    A command may be given as "module:function", and is then imported only if it is needed.
    Success returns, and anything else raises SystemExit. `headings` gives the heading under which
    the help lists each command.
    """
    if arguments is None:
        arguments = sys.argv[1:]
        # At exit Python would search all loaded objects for cycles.
        atexit.register(gc.freeze)
        # Jobs use one BLAS thread, and OpenBLAS's others would spin on a core as NumPy loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if session.is_submitted():
        with session.hiding_pandas_warning():
            separate_standard_error()
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        with _ending_on_signals(), naming_flags(), showing_log():
            name = "sketchmill" if len(commands) > 1 else None
            _application(commands, arguments, headings or {})(arguments, prog_name=name)
    except SystemExit as ended:
        # Typer always exits, but Databricks takes even SystemExit(0) for a failure.
        if ended.code:
            raise
    except SketchmillError as error:
        _fail(str(error), REFUSED if isinstance(error, UsageError) else FAILED)
    except Exception as error:
        if "--verbose" in arguments:
            raise
        where = f" ({error.filename})" if isinstance(error, OSError) and error.filename else ""
        _fail(f"{type(error).__name__}: {cause_of(error)}{where}; --verbose shows where", FAILED)


def _application(
    commands: Mapping[str, Command | str], arguments: Sequence[str], headings: Mapping[str, str]
) -> typer.Typer:
    # Building a command takes 10 ms, so if the arguments name one, only that one is built.
    named = [name for name in arguments[:1] if name in commands]
    app = typer.Typer(
        cls=_Group,
        add_completion=len(commands) > 1 and not named,
        pretty_exceptions_enable=False,
        no_args_is_help=len(commands) > 1,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    if len(commands) > 1:
        app.callback(help=_HELP)(_top_options)
    for name in named or commands:
        given = commands[name]
        command = pkgutil.resolve_name(given) if isinstance(given, str) else given
        register = functools.partial(app.command, name, rich_help_panel=headings.get(name))
        if len(commands) > 1 and list(arguments) in (["--help"], ["-h"], ["--version"]):
            register(help=command.__doc__)(lambda: None)  # The list of commands shows no flags.
        else:
            register(cls=_Command)(for_typer(command))
    return app


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse an option that takes one value but is given twice. Typer would keep the last."""
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for parameter, count in Counter[Any](given).items():
            may_repeat = parameter.multiple or getattr(parameter, "is_flag", False)
            if count > 1 and not may_repeat and not ctx.resilient_parsing:
                raise UsageError(
                    f"{max(parameter.opts, key=len)} is given {count} times, but {self.name} "
                    "takes only one; give it once"
                )
        return super().parse_args(ctx, args)

    def get_params(self, ctx: Any) -> list[Any]:
        return adjusted(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return adjusted(super().get_params(ctx))


@contextmanager
def _ending_on_signals() -> Iterator[None]:
    """Make Ctrl-C and a scheduler's SIGTERM clean up and end quietly.

    If a signal interrupts a call to the JVM, the next call may fail. That error is not reported.
    """
    received: list[int] = []

    def end(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, end) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if received:
            sys.exit(128 + received[0])


def _fail(message: str, exit_code: int) -> NoReturn:
    say(f"sketchmill: {message}")
    sys.exit(exit_code)


def _show_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        print(f"sketchmill {importlib.metadata.version('sketchmill')}")
        raise typer.Exit


def _top_options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", is_eager=True, callback=_show_version),
    ] = False,
) -> None:
    """These options come before a job's name."""
