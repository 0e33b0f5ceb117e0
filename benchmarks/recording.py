"""The benchmarks' tables: printing them, keeping them in results/, and showing them in the manual.

A page asks for a table by a comment, such as `<!-- results: study 2: Fits; Seconds -->` for two
columns of the second table in results/study.md. `python -m tests.test_docs` writes it below.
"""

import contextlib
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
Table = list[dict[str, str]]

_TABLE = re.compile(r"^\|.*\n\|(?:---\|)+\n(?:\|.*\n)*", re.MULTILINE)
_WANTED = re.compile(
    r"(?P<comment><!-- results: (?P<name>[\w-]+)(?: (?P<number>\d+))?(?:: (?P<columns>.+?))? -->\n)"
    r"(?:\n(?:\|.*\n)+)?"
)


def _line(cells: Any) -> str:
    texts = [
        (f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}")
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    ]
    return "| " + " | ".join(texts) + " |\n"


def _heading(names: Any) -> str:
    return "\n" + _line(names) + "|---" * len(names) + "|\n"


def markdown(headings: list[str], rows: list[list[Any]]) -> str:
    return _heading(headings).lstrip() + "".join(map(_line, rows))


def print_heading(*names: str) -> None:
    print(_heading(names), end="", flush=True)


def print_row(*cells: Any) -> None:
    print(_line(cells), end="", flush=True)


def tables_in(text: str) -> list[Table]:
    tables = []
    for table in _TABLE.findall(text):
        lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
        tables.append([dict(zip(lines[0], cells, strict=True)) for cells in lines[2:]])
    return tables


@contextlib.contextmanager
def recorded(name: str, arguments: list[str]) -> Iterator[None]:
    """Keeps what is printed within, if it ends well. The command names no folder."""
    screen = sys.stdout

    class Copy(io.StringIO):
        def write(self, text: str) -> int:
            print(text, end="", file=screen, flush=True)
            return super().write(text)

    with contextlib.redirect_stdout(Copy()) as printed:
        yield
    command = " ".join(["python -m benchmarks", *(Path(each).name for each in arguments)])
    (RESULTS / f"{name}.md").write_text(f"`{command}`\n\n{printed.getvalue()}", "utf-8")


def with_results(page: str) -> str:
    def filled(wanted: re.Match) -> str:
        text = (RESULTS / f"{wanted['name']}.md").read_text("utf-8")
        rows = tables_in(text)[int(wanted["number"] or 1) - 1]
        columns = wanted["columns"].split("; ") if wanted["columns"] else list(rows[0])
        lines = (_line([row[column] for column in columns]) for row in rows)
        return wanted["comment"] + _heading(columns) + "".join(lines)

    return _WANTED.sub(filled, page)
