"""What `mrmm fit`, `mrmm report` and `mrmm demo` do."""

import dataclasses
import json
import math
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from mrmm_jax import datasets
from mrmm_jax._input import checks
from mrmm_jax._input.levels import ReadingWarning
from mrmm_jax._text import COMMAND, counted, listed, plain
from mrmm_jax.cli import outputs
from mrmm_jax.cli.tables import Hints, Table, read_table
from mrmm_jax.defaults import default_model, origin
from mrmm_jax.defaults.kernels import named_kernel, with_named_kernel
from mrmm_jax.families import parts
from mrmm_jax.families.names import OF_ANGLES, column_families, families_text
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior, load, result_of
from mrmm_jax.request import Options, checked_dataset, checked_patience, checked_time_limit
from mrmm_jax.runner.fit import ConvergenceWarning, sample, warn_about

KERNELS = ("hardcore", "probabilistic", "squared-exponential", "soft-core", "none")
DEMOS = {
    "galaxy": ("Galaxy", ("velocity",), datasets.galaxy, datasets.galaxy_model),
    "faithful": (
        "Old Faithful",
        ("eruption", "next eruption"),
        datasets.faithful_pairs,
        datasets.faithful_model,
    ),
}


def say(message: str) -> None:
    """One line, with nothing in it that a terminal would act on."""
    line = "".join(character if character.isprintable() else " " for character in message)
    print(f"mrmm: {line}", file=sys.stderr)


def fit_file(args: Namespace) -> None:
    _check_model_flags(args)
    args.keeps_gaps = args.missing == "model"
    args.takes_text = args.family in ("categorical", "mixed")
    args.all_categories = args.family == "categorical"
    table = read_table(args.file, Hints(**{name: getattr(args, name) for name in Hints._fields}))
    unit = math.pi / 180 if args.degrees else 1.0
    data = dataclasses.replace(table, cells=table.cells * unit)
    _say_what_is_used(table)
    model = _model_for(data, None if args.radius is None else args.radius * unit, args)
    _say_families(model, args.family, table.columns)
    outputs.prepare(args.out, args.save, args.file)
    posterior = _fitted(data, model, args, args.checkpoint)
    was_interrupted = result_of(posterior).run.stopped == "interrupt"
    if was_interrupted:
        say("writing the last whole round. Press Ctrl-C again to do without it")
    if args.save is not None:  # first, and with every mode, so that no later error loses it
        say(f"wrote {outputs.written_somewhere(Path(args.save), posterior.save)}")

    summary, notes = posterior.summary(), list(table.notes)
    modes = posterior.modes() if summary.diagnosis.modes > 1 else None
    if args.mode is not None:
        found = counted(summary.diagnosis.modes, "mode")
        if not 0 <= args.mode < summary.diagnosis.modes:
            raise ValueError(f"--mode is {args.mode}, but the chains found {found}, from 0")
        posterior = posterior.select_mode(args.mode)
        summary = posterior.summary()
        notes.append(f"Kept mode {args.mode} of {found}: every result is conditional on it.")
        say(notes[-1])
    source = {"file": args.file, "columns": table.columns, "rows": len(table.cells)}
    source |= {"rows_used": len(posterior.data), "notes": notes}
    result = summary.to_dict() | plain({"input": source} | ({"modes": modes} if modes else {}))
    text = json.dumps(result, indent=2, allow_nan=False) if args.json else str(summary)
    try:
        print(text, flush=True)
    finally:  # a reader that stops early, such as `head`, must not cost the files
        if args.out is not None:
            written = outputs.write(args.out, posterior, table, modes, result)
            say(f"wrote {listed(written)}")
    if was_interrupted:
        raise KeyboardInterrupt


def report(args: Namespace) -> None:
    posterior = Posterior(result_of(load(args.file)).in_words_of(COMMAND))
    path = Path(args.file).with_suffix(".html") if args.out is None else Path(args.out)
    outputs.make_way(path, args.file, "--out")
    modes = posterior.modes() if posterior.diagnose().modes > 1 else None
    say(f"wrote {outputs.write_report(path, posterior, modes, args.file, ())}")


def demo(args: Namespace) -> None:
    results = {}
    for name in [args.name] if args.name else DEMOS:
        title, columns, rows, model = DEMOS[name]
        cells = rows().reshape(-1, len(columns))
        table = Table(cells, columns, np.arange(1, len(cells) + 1))
        _say_what_is_used(table)
        summary = _fitted(table, model(), args).summary()
        results[name] = summary.to_dict()
        if not args.json:
            print(f"{title}\n{'=' * len(title)}\n{summary}\n", flush=True)
    if args.json:
        print(json.dumps(results, indent=2, allow_nan=False))


def _check_model_flags(args: Namespace) -> None:
    kernel, learn = args.kernel, args.learn_radius
    has_radius, has_repulsion = args.radius is not None, args.repulsion is not None
    if args.kind and args.family != "mixed":
        raise ValueError("--kind needs --family mixed")
    if args.degrees and args.family not in OF_ANGLES:
        raise ValueError("--degrees needs --family von_mises or sine_von_mises")
    if args.degrees and args.period is not None:
        raise ValueError("give --degrees or --period, not both")
    if has_repulsion and (has_radius or kernel == "none"):
        raise ValueError("--repulsion scales the default radius: drop --radius or --kernel none")
    if args.probability is not None and kernel != "probabilistic":
        raise ValueError("--probability needs --kernel probabilistic")
    if kernel == "none" and (has_radius or learn):
        raise ValueError("--kernel none has no radius")
    if kernel == "soft-core" and learn:
        raise ValueError("--kernel soft-core gives each component a radius: drop --learn-radius")
    for flag, value in ("--radius", args.radius), ("--repulsion", args.repulsion):
        if value is not None:
            checks.positive(flag, value, or_zero=kernel in KERNELS[:2] and not learn)


def _model_for(table: Table, radius: float | None, args: Namespace) -> Model:
    kernel, learn, probability = args.kernel, args.learn_radius, args.probability
    # The reader has settled the levels and the index, and has said so in terms of flags.
    with warnings.catch_warnings(action="ignore", category=ReadingWarning):
        model = default_model(
            table.as_cells(),
            args.family,
            None if radius is None else named_kernel(kernel, radius, learn, probability),
            noise=args.noise,
            missing="model" if table.keeps_gaps else "refuse",
            sample_weight=_weights(table),
            kinds=args.kind and {table.place_of(name, "--kind"): kind for name, kind in args.kind},
            period=args.period,
            repulsion=1.0 if args.repulsion is None else args.repulsion,
            covariance=args.covariance,
            response=None if args.response is None else table.place_of(args.response, "--response"),
        )
    if radius is None:
        model = with_named_kernel(model, kernel, learn, probability)
    # Checkpoints know the model by these, so their form must not change.
    flags = [args.family, kernel, radius, learn, probability]
    flags += [args.noise, args.missing, args.kind, args.period, args.covariance]
    flags += [] if args.response is None else [args.response]
    flags += [] if args.repulsion is None else [f"repulsion {args.repulsion}"]
    return origin.marked(model, (origin.COMMAND, *flags))


def _weights(table: Table) -> np.ndarray | None:
    return None if table.weights is None else table.weights[table.complete]


def _say_what_is_used(table: Table) -> None:
    for note in table.notes:
        say(note)
    rows, columns = counted(int(table.complete.sum()), "row"), counted(len(table.columns), "column")
    say(f"using {rows} of {columns}: {', '.join(map(repr, table.columns))}")


def _say_families(model: Model, family: str, names: tuple[str, ...]) -> None:
    if families := column_families(model.family):
        say(f"{families_text(families, names, len(names))}. See --kind.")
    else:
        say(f"{families_text([family] * len(names), names)}. See --family.")
    for name, levels in zip(names, parts.layout_of(model.family, len(names)).levels, strict=True):
        if levels is not None:
            say(f"{name!r} has {counted(len(levels), 'level')}: {listed(map(repr, levels), 12)}")


def _fitted(
    table: Table, model: Model, args: Namespace, checkpoint: str | None = None
) -> Posterior:
    if args.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    options = Options(args.chains, args.warmup, args.draws, args.thin, args.seed, moves=args.moves)
    time_limit = checked_time_limit(args.time_limit, options)
    request = options.request_for(
        checked_dataset(table, model, _weights(table)), coarse_rows=options.is_automatic
    )
    progress = sys.stderr.isatty() and not args.no_progress
    with warnings.catch_warnings():
        if not args.json and sys.stdout.isatty():  # the summary is about to say the same
            warnings.simplefilter("ignore", ConvergenceWarning)
        posterior = sample(
            request,
            wording=COMMAND._replace(weaker_repulsion=_weaker_repulsion(args)),
            progress=progress,
            checkpoint=checkpoint,
            time_limit=time_limit,
            patience=checked_patience(args.patience, options.is_automatic),
            survives_interrupt=args.command == "fit",
        )
        warn_about(posterior)
    return posterior


def _weaker_repulsion(args: Namespace) -> str | None:
    if args.command != "fit":
        return None
    if args.radius is not None:
        return f"--radius {args.radius / 2:g}"
    return f"--repulsion {(1 if args.repulsion is None else args.repulsion) / 2:g}"
