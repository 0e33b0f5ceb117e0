"""Which component each row came from. Given a draw the rows are independent, with known laws.

Tables here have a line for each component of each chosen draw, the first draw's first.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from mrmm_jax.answers.blocks import Page, blocks
from mrmm_jax.answers.result import Result

_MOST_CELLS = 2**30  # 4 GB of float32
_STREAMED_CELLS = 2**24
_MOST_SIMILARITY_ROWS = 10_000


def first_lines(result: Result, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, " m+1"]:
    """The line of each draw's first component, and then the number of lines."""
    return np.concatenate([[0], np.cumsum(result.draws.counts.ravel()[draws], dtype=np.int64)])


def lines_of(block: Page, first: Int[np.ndarray, " m+1"]) -> Int[np.ndarray, "count g"]:
    return first[block.places] + np.arange(len(block.components))[:, None]


def _empty_table(lines: int, rows: int) -> Float[np.ndarray, "lines rows"]:
    if lines * rows > _MOST_CELLS:
        raise ValueError(
            f"the memberships of {rows:,} rows in these draws would take"
            f" {4 * lines * rows / 2**30:.1f} GB: pass a smaller max_draws"
        )
    return np.zeros((lines, rows), np.float32)


def probabilities(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Float[np.ndarray, "lines n"]:
    first = first_lines(result, draws)
    table = _empty_table(first[-1], len(x))
    for block in blocks(result, x, draws):
        shares = block.memberships()
        shares *= shares > 1e-12  # or their products are subnormal, and slow
        table[lines_of(block, first), block.rows] = shares[..., : block.length]
    return table


def streamed_probabilities(
    result: Result, x: Float[np.ndarray, "n d"], draws: Int[np.ndarray, " m"]
) -> Iterator[Float[np.ndarray, "lines n"]]:
    """The table of `probabilities`, some draws at a time."""
    return (probabilities(result, x, part) for part in _streamed(result, len(x), draws))


def _streamed(result: Result, rows: int, draws: Int[np.ndarray, " m"]) -> list[np.ndarray]:
    pieces = -(-first_lines(result, draws)[-1] * max(rows, 128) // _STREAMED_CELLS)
    return np.array_split(draws, min(pieces, len(draws)))


def assignments(result: Result, draws: Int[np.ndarray, " m"]) -> Int[np.ndarray, "m n"]:
    """A partition of the data from the posterior for each draw. The same every time."""
    rng = np.random.default_rng(0)
    labels = np.empty((len(draws), len(result.data)), np.int16)
    for block in blocks(result, result.data, draws):
        left = rng.random(block.peak.shape, np.float32) * block.terms.sum(axis=0)
        chosen = np.zeros(left.shape, np.int16)
        for term in block.terms[:-1]:
            left -= term
            chosen += left >= 0
        labels[block.places, block.rows] = chosen[:, : block.length]
    return labels


def indicators(result: Result, draws: Int[np.ndarray, " m"]) -> Float[np.ndarray, "lines n"]:
    """`assignments` as a table of zeros and ones."""
    first, rows = first_lines(result, draws), np.arange(len(result.data))
    table = _empty_table(first[-1], len(rows))
    for line, labels in zip(first[:-1], assignments(result, draws), strict=True):
        table[line + labels.astype(np.int64), rows] = 1
    return table


def solitude(result: Result, draws: Int[np.ndarray, " m"]) -> Float[np.ndarray, " n"]:
    tables = streamed_probabilities(result, result.data, draws)
    return np.sum([alone(table) for table in tables], axis=0) / len(draws)


def alone(table: Float[Any, "lines n"]) -> Float[Any, " n"]:
    """Each row's probability of the components that expect less than half a row besides it."""
    return table.sum(axis=0, where=table.sum(axis=1, keepdims=True) - table < 0.5)


def similarity_rows(rows: Any, length: int) -> Int[np.ndarray, " r"]:
    """A user's indices, checked. None stands for every row."""
    rows = np.arange(length) if rows is None else np.asarray(rows)
    is_index = rows.ndim == 1 and rows.size > 0 and rows.dtype.kind in "iu"
    if not is_index or rows.min() < 0 or rows.max() >= length:
        raise ValueError(f"rows must be a list of whole numbers from 0 to {length - 1}")
    if len(rows) > _MOST_SIMILARITY_ROWS:
        raise ValueError(
            f"the similarity matrix of {len(rows):,} rows would take"
            f" {8 * len(rows) ** 2 / 2**30:.1f} GB: pass at most {_MOST_SIMILARITY_ROWS:,}"
            " indices as rows. partition() needs no such matrix"
        )
    return rows


def similarity(
    result: Result,
    x: Float[np.ndarray, "r d"],
    draws: Int[np.ndarray, " m"],
    factors: Callable[[Int[np.ndarray, " k"]], Float[np.ndarray, "k r"]] | None = None,
) -> Float[np.ndarray, "r r"]:
    """`factors(some draws)` multiply the rows' memberships in those draws."""
    together = np.zeros((len(x), len(x)))
    for part in _streamed(result, len(x), draws):
        table = probabilities(result, x, part)
        if factors is not None:
            table *= np.repeat(factors(part), result.draws.counts.ravel()[part], axis=0)
        together += table.T @ table
    together /= len(draws)
    return np.minimum(together, 1, out=together)
