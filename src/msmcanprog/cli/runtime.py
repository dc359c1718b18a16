"""What every command does around its work: warnings, exit status, compiled-code cache and output."""

import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from msmcanprog.errors import DataWarning, FitWarning, InputError
from msmcanprog.tables.write import csv_text, json_text, write_text

BAD_INPUT = 2
NOT_CONVERGED = 3
_warnings: list[str] = []


def printable(text: object) -> str:
    """Users' text, without control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def tell(kind: str, message: object) -> None:
    if kind == "Warning":
        _warnings.append(str(message))
    print(f"{kind}: {printable(message)}", file=sys.stderr)


@contextmanager
def running(out: Path | None = None) -> Iterator[None]:
    """Run a command's work. Bad input ends it with a message, not a traceback."""
    _warnings.clear()
    try:
        with warnings.catch_warnings():
            for category in (DataWarning, FitWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
            _require_writable(out)
            _keep_compiled_code()
            yield
    except InputError as error:
        tell("Error", error)
        raise typer.Exit(BAD_INPUT) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        tell("Error", f"cannot write to {out or error.filename}: {error.strerror or error}. Try another --out.")
        raise typer.Exit(BAD_INPUT) from None


@contextmanager
def checkpoint_in(out: Path | None) -> Iterator[Path | None]:
    """A killed run leaves its checkpoint, from which the same command resumes. A finished one does not."""
    path = None if out is None else out / "checkpoint.npz"
    if path is not None and path.exists():
        tell("Note", f"resuming from {path}.")
    fresh = path is not None and not path.exists()
    try:
        yield path
    except InputError:
        if path is not None and fresh:
            path.unlink(missing_ok=True)
        raise
    if path is not None:
        path.unlink(missing_ok=True)


def _require_writable(out: Path | None) -> None:
    """Before the work, so that a long run is not lost at its end."""
    if out is not None:
        nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"--out {out}: '{nearest}' is not a folder that can be written to. Name another.")


def _keep_compiled_code() -> None:
    """Compiling is most of a small job, so the commands turn on JAX's cache, unless it is already set up."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "msmcanprog"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home folder, or a read-only one
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def deliver(
    name: str,
    content: Any,
    tables: Mapping[str, Any],
    show: Callable[[], None],
    as_json: bool,
    out: Path | None,
    page: Callable[[], Any] | None = None,
    report: bool = True,
) -> None:
    """Print the result, and save it as `name`.json, a CSV for each table, and a report: by default, of the tables."""
    text = json_text(content)
    try:
        if out is not None:
            write_text(out / f"{name}.json", text)
            for stem, frame in tables.items():
                write_text(out / f"{stem}.csv", csv_text(frame))
    finally:
        if as_json:
            sys.stdout.write(text)
        else:
            show()
    if out is not None and report:
        sys.stdout.flush()
        made = page() if page else _page_of_tables(name, content, tables)
        write_text(out / "report.html", made.html(_command()))


def page_of(result: Any, visits: Any = None) -> Callable[[], Any]:
    def made() -> Any:
        from msmcanprog.report import write

        return write.page_of(result, visits)

    return made


def _page_of_tables(name: str, content: Any, tables: Mapping[str, Any]) -> Any:
    from msmcanprog.report.page import Page
    from msmcanprog.tables.html import titled

    facts = "; ".join(f"{key}: {value}" for key, value in content.items() if isinstance(value, int | float | str))
    page = Page(name.capitalize(), facts, list(dict.fromkeys(_warnings)))
    for stem, table in tables.items():
        page.section(stem.replace("_", " ").capitalize()).tables.append(titled(table))
    return page


def _command() -> str | None:
    """As it was typed, unless the commands are being called from another program."""
    ours = "msmcanprog" in Path(sys.argv[0]).parts[-2:] or Path(sys.argv[0]).stem == "msmcanprog"
    return shlex.join(["msmcanprog", *sys.argv[1:]]) if ours else None
