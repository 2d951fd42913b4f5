"""The program: its commands, and how it ends."""

import dataclasses
import functools
import inspect
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from pplx._cli import fitting, messages, using
from pplx._errors import PplxError

_HELP = """Fit, compare, simulate, decluster and forecast point processes.

\b
Examples:
  pplx compare --example ridgecrest
  pplx fit quakes.csv --model hawkes --ar omori
  pplx fit --help
"""


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pplx {version('pplx-jax')}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _use_compilation_cache() -> None:
    """Keep compiled code between runs, unless the user has chosen for JAX already."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pplx"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        import jax

        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """The function as typer needs it, with each dataclass argument spread into its options."""
    own = inspect.signature(function).parameters
    groups = {
        name: inspect.signature(p.annotation).parameters
        for name, p in own.items()
        if dataclasses.is_dataclass(p.annotation) and isinstance(p.annotation, type)
    }

    @functools.wraps(function)
    def run(**values: Any) -> None:
        for name, fields in groups.items():
            values[name] = own[name].annotation(**{field: values.pop(field) for field in fields})
        _use_compilation_cache()
        function(**values)

    spread = [p for name in own for p in groups.get(name, {name: own[name]}).values()]
    keywords = [p.replace(kind=p.KEYWORD_ONLY) for p in spread]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in spread}
    return run


def _app() -> typer.Typer:
    app = typer.Typer(
        help=_HELP,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_program)
    for function in (fitting.fit, fitting.compare, using.simulate, using.decluster, using.forecast):
        app.command()(_command(function))
    return app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, or 2 for bad input, or 130 after Ctrl-C."""
    try:
        with messages.warnings_as_lines():
            _app()(args=arguments, prog_name="pplx")
    except SystemExit as stop:
        return int(stop.code or 0)
    except PplxError as error:
        messages.tell(f"Error: {error}")
        return 2
    except MemoryError:
        print("Error: Out of memory. Use a shorter record, or fewer paths.", file=sys.stderr)
        return 2
    return 0
