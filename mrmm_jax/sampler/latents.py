"""What some families draw for each row, given its component, and forget again within the sweep.

Whether it is noise; the precision that makes a Student-t a normal; and its missing cells.
Assignments are drawn with all three summed out, so none of them holds a row where it is.
"""

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from mrmm_jax.families import rows as family_rows
from mrmm_jax.families.base import Family
from mrmm_jax.families.rows import RowWeights
from mrmm_jax.model import component
from mrmm_jax.sampler.state import Problem, State
from mrmm_jax.sampler.tiles import Tile, over_rows, own_terms


def drawn_weights(
    key: PRNGKeyArray,
    family: Family,
    state: State,
    problem: Problem,
    terms: Float[Array, "h n"] | None = None,
) -> RowWeights | None:
    """None if every row counts alike. `terms` are `own_terms`, if they are at hand."""
    if not family_rows.weighs_rows(family):
        return None

    def of_tile(tile: Tile, terms: Array) -> tuple[RowWeights, None]:
        return family_rows.draw_weights(tile.own(key), family, terms, tile.x), None

    terms = own_terms(family, state, problem) if terms is None else terms
    return over_rows(problem, of_tile, terms)[0]


def completed(key: PRNGKeyArray, state: State, problem: Problem) -> Problem:
    """With a draw for each missing cell that the updates cannot pass over."""
    family = problem.model.family.given(state.learned)
    if not family_rows.needs_completion(family):
        return problem
    weight_key, cell_key = jax.random.split(key)

    def of_tile(tile: Tile, own: Array, weights: RowWeights | None) -> tuple[Array, None]:
        given = family, component(state.survivors), own, tile.data, weights
        return family_rows.filled(tile.own(cell_key), *given, everywhere=False).T, None

    weights = drawn_weights(weight_key, family, state, problem)
    return problem.completed_as(over_rows(problem, of_tile, state.assignments, weights)[0].T)
