"""Which component each row came from. Given a draw, the rows' components are independent."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.blocks import ROWS, Block, blocks, by_draw
from mrmm_jax.answers.result import Result

_MOST_CELLS = 2**30  # 4 GB of float32
_CELLS_OF_A_PART = 2**24


def table(
    result: Result,
    x: Float[np.ndarray, "n d"],
    draws: Int[np.ndarray, " m"],
    function: Callable[[Block], np.ndarray] = Block.memberships,
) -> Float[np.ndarray, "n lines"]:
    """Each row's membership of every component of these draws, in no useful order."""
    lines = int(result.draws.counts.ravel()[draws].sum())
    if lines * len(x) > _MOST_CELLS:
        raise ValueError(
            f"the memberships of {len(x):,} rows in these draws would take"
            f" {4 * lines * len(x) / 2**30:.1f} GB: pass a smaller max_draws"
        )
    found = np.empty((len(x), lines), np.float32)
    for block in blocks(result, x, draws):
        shares = function(block)
        shares = shares * (shares > 1e-12)  # or their products are subnormal, and slow
        found[block.rows, block.lines] = shares.reshape(-1, shares.shape[-1]).T
    return found


def in_parts(result: Result, rows: int, draws: Int[np.ndarray, " m"]) -> list[np.ndarray]:
    """As many draws at a time as have a small `table`."""
    cells = int(result.draws.counts.ravel()[draws].sum()) * max(rows, ROWS)
    return np.array_split(draws, min(-(-cells // _CELLS_OF_A_PART), len(draws)))


def drawn(shares: Float[np.ndarray, "k ..."], rng: np.random.Generator) -> Int[np.ndarray, "..."]:
    """An index along the first axis, with these probabilities."""
    below = shares.cumsum(axis=0)
    return np.sum(below[:-1] <= rng.random(below.shape[1:]) * below[-1], axis=0)


def likeliest(result: Result, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, "m n"]:
    """In each draw, each row's likeliest component."""
    return by_draw(result, result.data, draws, lambda block: block.memberships().argmax(axis=0))


def assignments(result: Result, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, "m n"]:
    """A partition of the data from the posterior for each draw. The same every time."""
    rng = np.random.default_rng(0)
    return by_draw(result, result.data, draws, lambda block: drawn(block.memberships(), rng))


def indicators(result: Result, draws: Int[np.ndarray, " m"]) -> Float[np.ndarray, "n lines"]:
    """`assignments` as a `table` of zeros and ones."""
    rng = np.random.default_rng(0)

    def chosen(block: Block) -> np.ndarray:
        return drawn(block.memberships(), rng) == np.arange(len(block.terms))[:, None, None]

    return table(result, result.data, draws, chosen)


def solitude(result: Result, draws: Int[np.ndarray, " m"]) -> Float[np.ndarray, " n"]:
    parts = in_parts(result, len(result.data), draws)
    return np.sum([alone(table(result, result.data, part).T) for part in parts], 0) / len(draws)


def alone(shares: Float[Any, "lines n"]) -> Float[Any, " n"]:
    """Each row's probability of the components that expect less than half a row besides it."""
    return shares.sum(axis=0, where=shares.sum(axis=1, keepdims=True) - shares < 0.5)
