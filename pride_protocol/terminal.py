"""What the three commands share: how they print, log and exit."""

import csv
import io
import json
import logging
import re
import resource
import signal
import sqlite3
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from rich.cells import cell_len

from pride_protocol import VERSION
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.state import open_private

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
"""Matches a character that a terminal obeys, but for a tab and a line feed."""

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
RunId = Annotated[str, typer.Argument(metavar="RUN_ID", help="As `runs` lists it.")]


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"PrIDE {VERSION}")
        raise typer.Exit


_VersionFlag = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
]


def new_app(summary: str) -> typer.Typer:
    """A command with subcommands, whose help starts with this `summary`."""
    # Typer's pretty tracebacks can print local variables, and those can hold cells.
    app = typer.Typer(
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )

    @app.callback()
    def before_any_command(version: _VersionFlag = False) -> None:
        pass

    return app


class _HarmlessOutput(io.TextIOWrapper):
    """Standard output, on which no name or level from a file or a peer can command a terminal."""

    def write(self, text: str, /) -> int:
        return super().write(_harmless(text))


def _harmless(text: str) -> str:
    return _CONTROL_CHARACTER.sub("�", text)


def run_app(app: typer.Typer, *expected: type[Exception]) -> None:
    """Run a command. It exits with 0 when done, 1 when it fails, and 2 on wrong usage."""
    sys.stderr.reconfigure(errors="replace")  # type: ignore[union-attr]
    out = sys.stdout
    sys.stdout = _HarmlessOutput(
        out.buffer, out.encoding, "replace", line_buffering=out.isatty(), write_through=True
    )
    known: tuple[type[Exception], ...] = (PrideError, *expected)
    try:
        app()
    except known as error:
        _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        subject = f"Cannot use {error.filename}" if error.filename else "The system refused"
        _fail(f"{subject}: {error.strerror}. Check the path, its permissions and the disk.", 1)
    except sqlite3.Error as error:
        _fail(f"Cannot use the database in the state folder: {error}. Check the disk.", 1)


def _fail(message: str, status: int) -> NoReturn:
    tell(f"Error: {message}")
    sys.exit(status)


def start_daemon_process() -> None:
    """Log to standard error, and outlive SIGHUP, which operators send after editing a file.

    It also forbids core dumps, which would hold data and keys.
    """
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    log = logging.getLogger("pride")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


def tell(message: str) -> None:
    """Print a `message` that is not the command's result, on standard error."""
    print(_harmless(message), file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    """Print the `value` as strict JSON, which has no NaN."""
    print(json.dumps(value, indent=2, allow_nan=False))


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in plain aligned columns, which no terminal's width cuts short.

    A column with numbers is aligned to the right.
    """
    body = list(rows)
    numeric = [any(isinstance(row[i], int | float) for row in body) for i in range(len(header))]
    lines = [list(header), *([_cell(value) for value in row] for row in body)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def pad(text: str, width: int, right: bool) -> str:
        padding = " " * (width - cell_len(text))
        return padding + text if right else text + padding

    return "\n".join("  ".join(map(pad, line, widths, numeric)).rstrip() for line in lines)


def rows_text(rows: Sequence[Mapping[str, object]]) -> str:
    """A table of some `rows`, with the first row's keys as the header."""
    return format_table([*rows[0]], [[*row.values()] for row in rows])


def _cell(value: object) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
    return "".join(character if character.isprintable() else " " for character in text)


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """The `rows` as CSV, with the first row's keys as the header.

    Text that a spreadsheet would run as a formula gets an apostrophe, and stays text.
    """

    def safe(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    lines = [*(row.keys() for row in rows[:1]), *(map(safe, row.values()) for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue()


def csv_bytes(text: str) -> bytes:
    """A CSV file. One that is not ASCII gets the byte order mark by which Excel knows UTF-8."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def write_output(path: Path, text: str) -> None:
    """Write a command's output to `path`. A new file is readable by its owner only."""
    with open_private(path, "wb") as file:
        file.write(csv_bytes(text) if path.suffix == ".csv" else text.encode())
