"""The types in which numbers from the host reach compiled code."""

from typing import Any

import jax
import numpy as np

# One number, on the host or traced.
Whole = Any
Flag = Any


def device_typed(leaf: Any) -> Any:
    """In the dtype that JAX will use, so that Python and NumPy numbers share one compilation."""
    array = np.asarray(leaf)
    if array.dtype == bool:
        return array
    is_float = array.dtype.kind == "f"
    return array.astype(jax.dtypes.canonicalize_dtype(float) if is_float else np.int32)
