"""The command `maintgym`. Commands import what they need when run, so that `--help` is quick."""

import _thread
import atexit
import gc
import sys
import threading
from typing import Annotated

import typer

from maintgym.cli import fitting, learning, models, scoring, studies
from maintgym.cli.options import BAD_INPUT, INTERRUPTED
from maintgym.envs import catalog
from maintgym.envs.atomic import protecting_inputs
from maintgym.envs.errors import InputError, MissingExtraError
from maintgym.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

# `--help` lists the commands in this order. Each one's docstring is its help.
app.command("list")(models.list_models)
for command in (
    models.init,
    scoring.solve,
    scoring.simulate,
    learning.train,
    scoring.compare,
    studies.advise,
    scoring.regret,
    studies.sweep,
    learning.benchmark,
    studies.reproduce,
    models.export,
    models.cache,
):
    app.command()(command)
app.add_typer(fitting.app, name="fit")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"maintgym {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
    imports: Annotated[
        list[str] | None,
        typer.Option(
            "--import",
            metavar="MODULE:CLASS",
            help="Import a model of your own, so that a scenario or an agent may name it.",
        ),
    ] = None,
) -> None:
    """Machine maintenance problems, and how far any policy is from optimal."""
    for reference in imports or ():
        catalog.imported(reference)


def _interrupt_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Raise a Ctrl-C again if Python had to drop it.

    It drops one that lands in a callback, and Numba's compiler makes many of those.
    """
    if unraisable.exc_type is KeyboardInterrupt:
        # The short delay lets the callback return first.
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(unraisable)


def main() -> None:
    """Run the command in `sys.argv`. Bad input ends it with one line, and no traceback."""
    # Collecting garbage during the imports, and again at exit, takes a quarter of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a narrow code page must not end a command
            stream.reconfigure(errors="replace")

    usual_hook = sys.unraisablehook
    sys.unraisablehook = _interrupt_again
    try:
        # Within this, a command refuses to write over a file that it reads.
        with protecting_inputs():
            app(prog_name="maintgym")
    except SystemError as error:  # how Ctrl-C comes out of compiled code that called Python
        if not isinstance(error.__cause__, KeyboardInterrupt):
            raise
        sys.exit(INTERRUPTED)
    except (InputError, MissingExtraError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except OSError as error:
        print(f"Error: cannot use {error.filename or 'a file'}: {error.strerror}.", file=sys.stderr)
        sys.exit(BAD_INPUT)
    finally:
        sys.unraisablehook = usual_hook
