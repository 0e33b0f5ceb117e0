"""Columns along which data have no spread of their own."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float


def depends_on_earlier(blocks: Iterable[Float[np.ndarray, "m d"]]) -> Bool[np.ndarray, " d"]:
    """Which columns are linear in those before them, from blocks of centred and scaled rows.

    No column may be constant, and there must be more than d + 1 rows: fewer always lie in a plane.
    """
    triangle: Any = None
    for block in blocks:
        rows = np.column_stack([np.ones(len(block)), block])
        # Scaling a row keeps a dependence, and stops one far outlier from looking like one.
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        stacked = rows if triangle is None else np.vstack([triangle, rows])
        triangle = np.linalg.qr(stacked, mode="r")
    return (np.abs(np.diag(triangle)) < 1e-6 * np.linalg.norm(triangle, axis=0))[1:]
