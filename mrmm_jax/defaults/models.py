"""The model that is used when none is given. docs/priors.md gives the reasons."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from mrmm_jax._input import checks
from mrmm_jax._input.checks import MAX_CORRELATED
from mrmm_jax._input.matrix import (
    Levels,
    as_cells,
    as_matrix,
    canonical_order,
    checked_weights,
)
from mrmm_jax.dataset import room_for_repeats
from mrmm_jax.defaults import guesses
from mrmm_jax.defaults.guesses import Guess
from mrmm_jax.defaults.kinds import column_kinds, response_column
from mrmm_jax.defaults.lines import for_regression
from mrmm_jax.defaults.origin import digest_of, marked
from mrmm_jax.defaults.outliers import noise_boxes
from mrmm_jax.defaults.wide import for_directions, for_wide_numbers
from mrmm_jax.families.mixed import Mixed
from mrmm_jax.families.names import KINDS, LEARNED, OF_ANGLES
from mrmm_jax.families.noise import WithNoise
from mrmm_jax.families.parts import check_width, without_noise
from mrmm_jax.model import Model, checked_missing
from mrmm_jax.priors import Gamma
from mrmm_jax.process.thinning import Hardcore, Thinning
from mrmm_jax.shapes.strays import has_wild_cell, is_copy

FAMILIES = (*KINDS, "mixed")
COVARIANCES = *LEARNED, "separate"
_OF_MEASUREMENTS = "gaussian", "diagonal", "student"
_MEANS_OF_COUNTS = {"poisson": "rate", "negative_binomial": "mean"}


def default_model(
    x: Any,
    family: str = "gaussian",
    thinning: Thinning | None = None,
    *,
    noise: bool = False,
    missing: str = "refuse",
    sample_weight: Any = None,
    kinds: Mapping[str | int, str] | None = None,
    period: Any = None,
    covariance: str = "learned",
    response: str | int | None = None,
    repulsion: float = 1.0,
) -> Model:
    """Priors scaled to the data, and a hard radius to suit them. `fit(x)` uses this model.

    Args:
        family: "gaussian", "diagonal" or "student" for measurements; "poisson" or
            "negative_binomial" for counts; "von_mises" for angles, or "sine_von_mises" for two
            that are correlated; "von_mises_fisher" for directions; "bernoulli" for 0 and 1;
            "categorical"; "regression"; or "mixed", which gives each column the family that its
            type suggests.
        thinning: replaces the default hard radius. It acts on distances in the data's own units;
            with "mixed", in units of the default radius.
        noise: whether to add a uniform background, for rows that belong to no cluster.
        missing: "refuse" rows with missing cells, or "model" those cells as missing at random.
        sample_weight: how many times each row was observed. Give `fit` the same.
        kinds: with "mixed", the families that you choose yourself, by a column's name or position.
            A column of names, of dates, or of numbers with stray text is refused unless it is here.
        period: a whole turn of the angles, such as 360 or 24. By default they are in radians.
        covariance: the prior of "gaussian" and "student" columns. "learned" learns what the
            components' covariances share. "tied" gives Gaussian components one covariance. With
            "separate" a pilot clustering fixes the prior, as it also does in place of "learned"
            if a column is constant, is linear in others, or has most rows on two values.
        response: with "regression", the name or position of the column that the others explain.
        repulsion: multiplies the default hard radius; 0 gives an ordinary mixture.
    """
    if not (isinstance(family, str) and family in FAMILIES):
        raise ValueError(f"family must be one of {FAMILIES}, not {family!r}")
    if not isinstance(noise, bool | np.bool_):
        raise ValueError(f"noise must be True or False, not {noise!r}")
    if kinds is not None and family != "mixed":
        raise ValueError('kinds needs the family "mixed"')
    if not (isinstance(covariance, str) and covariance in COVARIANCES):
        raise ValueError(f"covariance must be one of {COVARIANCES}, not {covariance!r}")
    if covariance == "tied" and family not in ("gaussian", "mixed"):
        raise ValueError(f'a tied covariance needs "gaussian" or "mixed", not {family!r}')
    repulsion = checks.positive("repulsion", repulsion, or_zero=True)
    if repulsion != 1 and thinning is not None:
        raise ValueError("repulsion scales the default radius: give it or thinning, not both")
    cells = as_cells(x)
    weights = None if sample_weight is None else checked_weights(sample_weight, len(cells.array))
    chosen = column_kinds(cells, family, {} if kinds is None else kinds, weights)
    if period is not None and not set(OF_ANGLES) & set(chosen):
        raise ValueError('a period needs angles: use the family "von_mises"')
    columns = {kind: np.flatnonzero(np.array(chosen) == kind) for kind in chosen}
    for kind, own in columns.items():
        check_width(KINDS[kind], len(own))
    explained = response_column(cells, chosen, response)
    levels = [
        cells.levels(column, weights) if kind == "categorical" else None
        for column, kind in enumerate(chosen)
    ]
    allows_missing = checked_missing(missing) == "model"
    given = as_matrix(cells, levels=lambda dim: levels, allows_missing=allows_missing).values

    if "von_mises_fisher" in columns:  # now, while a row still has its number
        KINDS["von_mises_fisher"]().check_data(given[:, columns["von_mises_fisher"]])
    # Learned parameters go by name, so only one part can learn its covariances' prior.
    able = [kind for kind in LEARNED.get(covariance, {}) if kind in columns]
    learner = max(able, key=lambda kind: len(columns[kind]), default=None)
    rescale = thinning is None or family == "mixed"
    with room_for_repeats(given, weights):
        data = given if weights is None else np.repeat(given, weights, axis=0)
        data = data[canonical_order(data)]
        parts = []
        for kind, own in columns.items():
            if kind == "regression":
                assert explained is not None
                names = [cells.name(column) for column in own.tolist()]
                place = own.tolist().index(explained)
                parts.append(for_regression(data[:, own], place, names, noise))
            else:
                options = kind, [levels[at] for at in own], rescale, noise, period
                parts.append(_guess(data[:, own], options, covariance if kind == learner else None))
        is_number = np.isin(chosen, [*_OF_MEASUREMENTS, *_MEANS_OF_COUNTS, "regression"])
        boxes = noise_boxes(data, has_wild_cell(data[:, is_number])) if noise else None

    asked: tuple = family, thinning, bool(noise), missing, repr(kinds), repr(period), covariance
    asked += () if explained is None else (explained,)
    origin = *asked, digest_of([given] if weights is None else [given, weights])
    divided = list(columns.values()) if family == "mixed" else None
    model: Any = marked(assembled(parts, divided, thinning, boxes, missing), origin)
    without_noise(model.family).check_data(given)
    if repulsion == 1:
        return model
    return dataclasses.replace(model, thinning=Hardcore(repulsion * model.thinning.radius))


def assembled(
    parts: list[Guess],
    columns: list[np.ndarray] | None,
    thinning: Thinning | None,
    noise: dict[str, Any] | None,
    missing: str,
) -> Model:
    """`columns` are those of a mixed family's parts, and `noise` the arguments of a background."""
    guess = parts[0] if columns is None else _joined(parts, columns)
    shape = max(1.0, guess.clusters - 2.0) + guess.far_places
    intensity = Gamma(shape, shape / (guess.near_events + guess.far_places))
    kernel = Hardcore(guess.radius) if thinning is None else thinning
    family = guess.family if noise is None else WithNoise(guess.family, **noise)
    return Model(family, kernel, intensity, guess.alpha, missing=missing)


def _guess(x: Float[np.ndarray, "n d"], options: tuple, covariance: str | None) -> Guess:
    """It comes from the rows that are neither wild nor copies, and is then made to reach all."""
    kind, _, _, has_noise, _ = options
    is_wild = has_wild_cell(x) & (kind in (*_OF_MEASUREMENTS, *_MEANS_OF_COUNTS))
    is_copied = is_copy(x) if not KINDS[kind].discrete else np.zeros(len(x), bool)
    ordinary = x[~(is_wild | is_copied)] if is_wild.any() or is_copied.any() else x
    guess = first_guess(ordinary, *options)
    if covariance == "tied" or (covariance and guesses.can_learn_from(ordinary)):
        guess = guesses.with_learned_prior(guess, ordinary, LEARNED[covariance][kind])
        if is_copied.any():
            guess = guesses.with_floor_for_copies(guess, ordinary)
    if kind in _OF_MEASUREMENTS:
        guess = guesses.reaching_measurements(
            guess, x, has_noise=has_noise, can_widen=covariance != "tied"
        )
    elif is_wild.any():
        guess = guesses.reaching_counts(guess, x, _MEANS_OF_COUNTS[kind])
    return guess


def first_guess(
    x: Float[np.ndarray, "n d"],
    kind: str,
    levels: list[Levels | Any],
    rescale: bool,
    has_noise: bool,
    period: Any,
) -> Guess:
    match kind:
        case "von_mises" | "sine_von_mises":
            return guesses.for_periodic(x, period, KINDS[kind])
        case "von_mises_fisher":
            return for_directions(x)
        case "diagonal" if x.shape[1] > MAX_CORRELATED:
            return for_wide_numbers(x, rescale)
        case "poisson":
            return guesses.for_poisson(x)
        case "negative_binomial":
            return guesses.for_negative_binomial(x)
        case "bernoulli":
            return guesses.for_bernoulli(x)
        case "categorical":
            return guesses.for_categories(x, levels)
    return guesses.for_numbers(x, kind, rescale, has_noise)


def _joined(parts: list[Guess], columns: list[np.ndarray]) -> Guess:
    """Two components are too near only if they are so in every part."""
    families, radii, clusters, alphas, *_ = zip(*parts, strict=True)
    scales = np.array([radius or 1.0 for radius in radii])
    family, far_places = Mixed(families, columns, scales), sum(part.far_places for part in parts)
    return Guess(family, 1.0, max(clusters), max(alphas), far_places=far_places)
