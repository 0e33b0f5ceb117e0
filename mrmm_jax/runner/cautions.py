"""What a fit warns of."""

import warnings

from mrmm_jax.diagnostics.diagnosis import verdict_line
from mrmm_jax.posterior.posterior import Posterior


class ConvergenceWarning(UserWarning):
    """`diagnose()` found that the chains cannot be trusted yet."""


def lost_chains(posterior: Posterior) -> str | None:
    if not posterior.failed_chains:
        return None
    return f"chains {list(posterior.failed_chains)} went non-finite and were left out"


def warn_about(posterior: Posterior) -> None:
    """For the function that the user called."""
    if message := lost_chains(posterior):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    diagnosis = posterior.diagnose()
    if not diagnosis.ok:
        # Programs filter the warning by these first words.
        parts = (
            "this run failed posterior.diagnose().",
            verdict_line(diagnosis),
            *diagnosis.problems,
        )
        warnings.warn(" ".join(parts), ConvergenceWarning, stacklevel=3)
