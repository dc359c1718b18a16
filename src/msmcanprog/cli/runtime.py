"""What every command does around its work: warnings, exit status, compiled-code cache and output."""

import io
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from msmcanprog.base.errors import DataWarning, FitWarning, InputError
from msmcanprog.base.files import csv_text, json_text, write_text
from msmcanprog.cli import cache
from msmcanprog.cli.interrupting import INTERRUPTED

if TYPE_CHECKING:
    from msmcanprog.base.checkpoint import WatchedPath

BAD_INPUT = 2
NOT_CONVERGED = 3
_warnings: list[str] = []
_checkpoints: list["WatchedPath"] = []


def printable(text: object) -> str:
    """Users' text, with escapes for control characters that a terminal would obey, and for what it cannot show."""
    safe = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return safe.encode(encoding, "backslashreplace").decode(encoding)


def tell(kind: str, message: object) -> None:
    if kind == "Warning":
        _warnings.append(str(message))
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.drop_if_damaged(str(message)):
        tell("Warning", message)


def report_interruption() -> None:
    """Save whatever is done, and say where it is."""
    for watched in _checkpoints:
        if (kept := watched.checkpoint) is not None:
            kept.save()
            if kept.resumed or kept.written:
                tell("Interrupted", f"the work so far is in {watched.path}. The same command resumes from there.")
                return
    tell("Interrupted", "the command did not finish, and no progress was saved.")


@contextmanager
def running(out: Path | None = None) -> Iterator[None]:
    """Run a command's work. Bad input and Ctrl-C end it with a message, not a traceback."""
    _warnings.clear()
    _checkpoints.clear()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name or a path outside the console's code page is shown with escapes, as on standard error.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            for category in (DataWarning, FitWarning):
                warnings.simplefilter("always", category)
            warnings.filterwarnings("always", cache.UNREADABLE)
            warnings.showwarning = _show_warning
            _require_writable(out)
            if unsafe := cache.keep_compiled_code():
                tell("Note", unsafe)
            yield
    except KeyboardInterrupt:
        report_interruption()
        raise typer.Exit(INTERRUPTED) from None
    except InputError as error:
        tell("Error", error)
        raise typer.Exit(BAD_INPUT) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        tell("Error", f"cannot write to {out or error.filename}: {error.strerror or error}. Try another --out.")
        raise typer.Exit(BAD_INPUT) from None


@contextmanager
def checkpoint_in(out: Path | None) -> Iterator["WatchedPath | None"]:
    """A killed run leaves its checkpoint, from which the same command resumes. A finished one does not.

    The folder may hold another run's checkpoint, so only one that this run has resumed or written is ever deleted.
    """
    from msmcanprog.base.checkpoint import WatchedPath
    from msmcanprog.base.cluster import ClusterError

    if out is None:
        yield None
        return
    path = out / "checkpoint.npz"
    watched = WatchedPath(path, lambda: tell("Note", f"resuming from {path}."))
    _checkpoints.append(watched)
    try:
        yield watched
    except ClusterError:
        raise
    except InputError:
        # The inputs will have to change, and a checkpoint of these would then be in the way.
        if (kept := watched.checkpoint) is not None and kept.written and not kept.resumed:
            path.unlink(missing_ok=True)
        raise
    if (kept := watched.checkpoint) is not None and (kept.written or kept.resumed):
        path.unlink(missing_ok=True)
    _checkpoints.remove(watched)


def _require_writable(out: Path | None) -> None:
    """Before the work, so that a long run is not lost at its end."""
    if out is not None:
        nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"--out {out}: '{nearest}' is not a folder that can be written to. Name another.")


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
    text = json_text({**content, "warnings": content.get("warnings", list(dict.fromkeys(_warnings)))})

    def display() -> None:
        if as_json:
            sys.stdout.write(text)
        else:
            show()
        sys.stdout.flush()

    def write_report() -> None:
        if out is not None and report:
            made = page() if page else _page_of_tables(name, content, tables)
            write_text(out / "report.html", made.html(_command()))

    try:
        if out is not None:
            write_text(out / f"{name}.json", text)
            for stem, frame in tables.items():
                write_text(out / f"{stem}.csv", csv_text(frame))
    except Exception:
        display()
        raise
    # The report takes a while, so the result is shown first. It is written even if nobody is reading any more.
    try:
        display()
    except (Exception, SystemExit):  # Rich exits when the pipe is closed.
        write_report()
        raise
    write_report()


def page_of(result: Any, visits: Any = None) -> Callable[[], Any]:
    def made() -> Any:
        from msmcanprog.report import write

        return write.page_of(result, visits)

    return made


def _page_of_tables(name: str, content: Any, tables: Mapping[str, Any]) -> Any:
    from msmcanprog.base.html import titled
    from msmcanprog.report.page import Page

    facts = "; ".join(f"{key}: {value}" for key, value in content.items() if isinstance(value, int | float | str))
    page = Page(name.capitalize(), facts, list(dict.fromkeys(_warnings)))
    for stem, table in tables.items():
        page.section(stem.replace("_", " ").capitalize()).tables.append(titled(table))
    return page


def _command() -> str | None:
    """As it was typed, unless the commands are being called from another program."""
    ours = "msmcanprog" in Path(sys.argv[0]).parts[-2:] or Path(sys.argv[0]).stem == "msmcanprog"
    return shlex.join(["msmcanprog", *sys.argv[1:]]) if ours else None
