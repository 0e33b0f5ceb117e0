"""What some families draw for each row, given its component, and forget again within the sweep.

Whether it is noise; the precision that makes a Student-t a normal; missing cells; cells' errors.
Assignments are drawn with all four summed out, so none of them holds a row where it is.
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
    """With a draw for each missing cell, and each error, that the updates cannot pass over."""
    family = problem.model.family.given(state.learned)
    if not family_rows.needs_completion(family):
        return problem
    weight_key, cell_key, error_key = jax.random.split(key, 3)

    def of_tile(tile: Tile, own: Array, weights: RowWeights | None) -> tuple[tuple, None]:
        given = family, component(state.survivors), own
        seen = family_rows.filled(tile.own(cell_key), *given, tile.data, weights, everywhere=False)
        data = family_rows.without_errors(tile.own(error_key), *given, seen, weights)
        return (data.T, seen.T), None

    weights = drawn_weights(weight_key, family, state, problem)
    data, seen = over_rows(problem, of_tile, state.assignments, weights)[0]
    return problem.completed_as(data.T, seen.T)
