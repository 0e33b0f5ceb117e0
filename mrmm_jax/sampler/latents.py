"""What some families draw for each row, given its component, and forget again within the sweep.

Whether the row is noise; the precision that makes a Student-t a normal; and its missing cells.
Assignments are drawn with all three summed out, so none of them holds a row where it is.
"""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax.families.base import Family
from mrmm_jax.families.hooks import RowWeights
from mrmm_jax.model import component
from mrmm_jax.sampler.rows import Tile, over_rows, own_statistics
from mrmm_jax.sampler.state import Problem, State


def drawn_weights(
    key: PRNGKeyArray,
    family: Family,
    state: State,
    problem: Problem,
    statistics: Float[Array, "h n"] | None = None,
) -> RowWeights | None:
    """None if every row counts alike. `statistics` are `own_statistics`, if they are at hand."""
    if not family._weighs_rows:
        return None

    def of_tile(tile: Tile, statistics: Array) -> tuple[RowWeights, None]:
        expected = family._row_weights(statistics, tile.x)
        return family._draw_row_weights(tile.own(key), expected, tile.x), None

    statistics = own_statistics(family, state, problem) if statistics is None else statistics
    return over_rows(problem, of_tile, statistics)[0]


def completed(key: PRNGKeyArray, state: State, problem: Problem) -> Problem:
    """With a draw for each missing cell that the family's updates cannot simply pass over."""
    family = problem.model.family.given(state.learned)
    if not family._needs_completion:
        return problem
    weight_key, cell_key = jax.random.split(key)

    def of_tile(tile: Tile, own: Array, weights: RowWeights | None) -> tuple[Array, None]:
        arguments = tile.own(cell_key), component(state.survivors), own, tile.data, weights
        return family._filled(*arguments, everywhere=False).T, None

    weights = drawn_weights(weight_key, family, state, problem)
    return problem.completed_as(over_rows(problem, of_tile, state.assignments, weights)[0].T)
