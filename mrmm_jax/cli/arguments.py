"""The command's flags."""

import argparse
import functools
from typing import Any, NoReturn

from mrmm_jax import __version__
from mrmm_jax.cli.commands import DEMOS, KERNELS
from mrmm_jax.cli.tables.splitting import NONE, SPACES
from mrmm_jax.defaults import COVARIANCES, FAMILIES
from mrmm_jax.families.names import KINDS
from mrmm_jax.sampler.state import MOVES

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": SPACES, "none": NONE}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag must not break a script

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mrmm: error: {message} (see {self.prog} --help)\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mrmm", description="Clustering by the Matérn repulsive mixture model.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    fitting = commands.add_parser("fit", help="fit a table")
    fitting.add_argument("file", help="text, xlsx, Parquet or npy; - for standard input")
    _add_table_flags(fitting.add_argument_group("the table (all are detected if not given)"))
    _add_model_flags(fitting.add_argument_group("the model (priors are scaled to the data)"))
    run, output = _add_shared_flags(fitting)
    run.add_argument("--checkpoint", metavar="DIR", help="record the run here, or resume it")
    output.add_argument("--out", metavar="DIR", help="write labels.csv, summary.json, report.html")
    output.add_argument("--save", metavar="FILE", help="save the posterior, for mrmm_jax.load")
    output.add_argument("--mode", type=int, metavar="I", help="if chains disagree, keep this mode")

    report = commands.add_parser("report", help="write the report of a saved fit")
    report.add_argument("file", help="from --save, or from Posterior.save")
    report.add_argument("--out", metavar="FILE", help="(default: the file's name with .html)")

    demo = commands.add_parser("demo", help="fit the Galaxy and Old Faithful data")
    demo.add_argument("name", nargs="?", choices=list(DEMOS), help="only this one")
    _add_shared_flags(demo)

    check = commands.add_parser("check", help="test this machine's device, and time it")
    check.add_argument("--chains", type=int, metavar="N", help="(default: to suit the device)")
    return parser


def _add_table_flags(group: Any) -> None:
    add = group.add_argument
    add("--columns", action="append", metavar="A,B", help="names, or positions counting from 1")
    add("--delimiter", type=_delimiter, help=f"{', '.join(_DELIMITERS)}, or one character")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1251")
    add("--header", type=int, metavar="LINE", help="the line of the names, counting from 1")
    add("--no-header", dest="header", action="store_const", const=0, help="there are no names")
    add("--na", action="append", default=[], metavar="TEXT", help="a further missing value")
    switch = functools.partial(add, action="store_false")
    switch("--no-default-na", dest="default_na", help="only empty cells and --na are missing")
    switch("--no-comments", dest="comments", help="lines that start with # are data")
    switch("--no-footer", dest="footer", help="skip no total, note or repeated header")
    switch("--no-merge", dest="merge", help="Male and male are different levels")
    add("--weight", metavar="COLUMN", help="the column that says how often each row was observed")
    add("--sheet", metavar="NAME", help="the sheet of an xlsx file")


def _add_model_flags(group: Any) -> None:
    add = group.add_argument
    add("--family", choices=FAMILIES, default="gaussian", help="default: %(default)s")
    add(
        "--covariance",
        choices=COVARIANCES,
        default="learned",
        help="learned: learn what the components' covariances share; tied: one for all;"
        " separate: a fixed prior (default: %(default)s)",
    )
    add("--noise", action="store_true", help="add a background, whose rows get the label -1")
    add(
        "--missing",
        choices=("drop", "model"),
        default="drop",
        help="drop the rows with missing cells (the default), or model those cells",
    )
    add(
        "--kind",
        type=_kind,
        action="append",
        metavar="COLUMN=FAMILY",
        help="mixed: choose a column's family yourself",
    )
    add("--response", metavar="COLUMN", help="regression: the column that the others explain")
    add("--period", type=float, help="angles: a whole turn, such as 24 for hours")
    add("--degrees", action="store_true", help="angles: they and the radius are in degrees")
    add("--kernel", choices=KERNELS, default="hardcore", help="default: %(default)s")
    add("--radius", type=float, help="how far apart components keep, in the data's units")
    add("--repulsion", type=float, metavar="F", help="multiplies the default radius; 0 for none")
    add("--learn-radius", action="store_true", help="learn it, from a prior centred on the radius")
    add("--probability", type=float, help="of thinning, for probabilistic (default: learned)")


def _add_shared_flags(parser: argparse.ArgumentParser) -> tuple[Any, Any]:
    run, output = parser.add_argument_group("the run"), parser.add_argument_group("the output")
    number = functools.partial(run.add_argument, type=int, metavar="N")
    number("--chains", help="number of chains (default: to suit the data; 32 with --draws N)")
    number("--warmup", help="sweeps of each chain that are not kept (default: to suit the data)")
    number(
        "--draws",
        type=_draws,
        default="auto",
        help="of each chain (default: auto, until they agree)",
    )
    number("--thin", default=1, help="sweeps for each draw that is kept (default: 1, or more)")
    number("--seed", default=0, help="seed of the random numbers (default: 0)")
    run.add_argument(
        "--time-limit", type=float, metavar="S", help="seconds to take at most, with auto"
    )
    run.add_argument(
        "--patience",
        type=float,
        metavar="N",
        help="the most work with auto, in first rounds (default: 8, or inf with --time-limit)",
    )
    run.add_argument(
        "--moves",
        choices=(*MOVES, "jumps"),
        default="all",
        help="paper: only its five; jumps: for chains stuck in different modes",
    )
    run.add_argument("--no-cache", action="store_true", help="keep no programs on disk")
    output.add_argument("--json", action="store_true", help="print the summary as JSON")
    output.add_argument("--no-progress", action="store_true", help="show no progress bar")
    return run, output


def _draws(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def _kind(text: str) -> tuple[str, str]:
    column, _, family = text.rpartition("=")
    if not column or family not in KINDS:
        raise argparse.ArgumentTypeError(f"give COLUMN=FAMILY, with one of {', '.join(KINDS)}")
    return column, family


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text.replace("\\t", "\t"))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise argparse.ArgumentTypeError(f"give one character or one of {', '.join(_DELIMITERS)}")
    return delimiter
