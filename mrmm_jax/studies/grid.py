"""`grid`: one data set under many models, as a table."""

import warnings
from collections.abc import Sequence
from typing import Any

from mrmm_jax.defaults import default_model
from mrmm_jax.model import Model
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.studies.many import FailedFit, fit_many
from mrmm_jax.studies.table import (
    Axes,
    Figures,
    altered,
    check_held_out,
    combinations,
    figures_of,
)


def grid(
    x: Any,
    model: Model | None = None,
    *,
    over: Axes | Sequence[Axes],
    test: Any = None,
    keep_draws: bool = False,
    **options: Any,
) -> list[dict[str, Any]]:
    """Fit `x` under every combination of some choices. `study` does that for many data sets.

    Args:
        model: what the combinations alter; by default `default_model(x)`.
        over: as in `study`, but of the sampler's options it may name only "augmentation".
        test: held-out rows, for the column `test_log_density`.
        keep_draws: add a column `posterior`. Otherwise draws are dropped once summarised.
        **options: those of `fit_many`, such as `chains`, `draws` and `checkpoint`.

    Returns:
        A dict for each combination, with its choices and the figures that `study` lists.
    """
    base = default_model(x) if model is None else model
    if not isinstance(base, Model):
        raise ValueError(f"model must be a Model, not {model!r}")
    if test is not None:
        check_held_out(test, x, base)
    settings = combinations(over)
    models = [altered(base, each.choices, ["augmentation"]) for each in settings]
    factor = options.pop("augmentation", None)
    factors = [each.choices.get("augmentation", factor) for each in settings]

    def summarised(posterior: Posterior) -> tuple[Figures, Posterior | None]:
        figures = figures_of(posterior, test, is_among_other_settings=True)
        return figures, posterior if keep_draws else None

    results = fit_many([x], models, augmentation=factors, keep=summarised, **options)
    table = []
    for setting, result in zip(settings, results, strict=True):
        is_failed = isinstance(result, FailedFit)
        figures, posterior = (Figures(error=str(result.error)), None) if is_failed else result
        kept = {"posterior": posterior} if keep_draws else {}
        table.append(setting.labels | figures.as_row(test is not None) | kept)
    if any(row["error"] is None and not row["lpml_is_stable"] for row in table):
        message = "LPML is unstable and probably too high in the rows that lpml_is_stable marks"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return table
