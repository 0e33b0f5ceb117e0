"""The `mrmm` command. Results go to standard output, and all else to standard error."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from mrmm_jax.cli import check, commands
from mrmm_jax.cli.arguments import make_parser

__all__ = ["main"]

_INTERRUPTED = 130  # as a shell reports Ctrl-C
_COMMANDS = {
    "fit": commands.fit_file,
    "report": commands.report,
    "demo": commands.demo,
    "check": check.run,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = make_parser().parse_args(argv)
    atexit.register(gc.freeze)  # or Python spends half a second freeing JAX's traces as it exits
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not suit the terminal
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: commands.say(f"warning: {message}")
            _COMMANDS[args.command](args)
            sys.stdout.flush()
    except KeyboardInterrupt:
        resumable = getattr(args, "checkpoint", None)
        commands.say("interrupted" + (". The same command carries on" if resumable else ""))
        return _INTERRUPTED
    except BrokenPipeError:  # as in `mrmm demo | head -1`; Python would complain again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, FloatingPointError, MemoryError) as error:
        commands.say(f"error: {_cause(error)}")
        return 1
    return 0


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__
