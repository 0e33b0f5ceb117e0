"""Limits, and checks on the numbers of a model or a call. Traced values pass unchecked."""

import importlib
from typing import Any

import jax
import numpy as np

# Past these sizes a request is refused before anything is allocated or compiled.
MAX_ROWS = 8_000_000  # float32 counts members, and picks rows, exactly up to 2²³
MAX_COLUMNS = 1024
MAX_CORRELATED = 200  # the columns of any family that may hold a matrix of them
MAX_CAPACITY = 4096
MAX_AUGMENTATION = 10_000
MAX_CHAINS = 1_000_000
MAX_SWEEPS = 2**31 - 1
MAX_LEVELS = 200  # of one column. With more it is likelier to hold names than categories


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def numbers(name: str, value: Any, *, max_rank: int = 0) -> Any:
    """A finite float, or a float64 array of at most the given rank."""
    if is_traced(value):
        return value
    expected = ("a number", "a number or a vector", "a number, a vector or a matrix")[max_rank]
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > max_rank or array.size == 0:
        raise ValueError(f"{name} must be {expected}, not {value!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(array) if array.ndim == 0 else array.astype(np.float64)


def positive(name: str, value: Any, *, max_rank: int = 0, or_zero: bool = False) -> Any:
    value = numbers(name, value, max_rank=max_rank)
    if not is_traced(value) and np.any(value < 0 if or_zero else value <= 0):
        raise ValueError(f"{name} must be {'zero or ' * or_zero}positive, not {value}")
    return value


def probability(name: str, value: Any) -> Any:
    value = numbers(name, value)
    if not is_traced(value) and not 0 <= value <= 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}")
    return value


def covariance(name: str, value: Any) -> Any:
    """A positive number, a positive diagonal or a symmetric positive definite matrix."""
    value = numbers(name, value, max_rank=2)
    if is_traced(value) or np.ndim(value) < 2:
        return positive(name, value, max_rank=1)
    if value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {value.shape}")
    if np.any(np.diag(value) <= 0):
        raise ValueError(f"{name} must be positive definite, but its diagonal is not positive")
    # Judged as correlations, so that the columns' units do not matter.
    scales = np.sqrt(np.diag(value))
    correlation = value / np.outer(scales, scales)
    if not np.allclose(correlation, correlation.T, atol=1e-6):
        raise ValueError(f"{name} must be symmetric")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-12:
        raise ValueError(f"{name} must be positive definite")
    return (value + value.T) / 2


def fits_dimension(name: str, value: Any, dim: int) -> None:
    if any(size != dim for size in np.shape(value)):
        raise ValueError(f"{name} has shape {np.shape(value)}, but the data have {dim} column(s)")


def whole_number(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    if maximum is not None and value > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {value:,}")
    return int(value)


def credible_level(level: Any) -> float:
    """The probability of a credible set."""
    level = numbers("level", level)
    if not 0 < level < 1:
        raise ValueError(f"level must be above 0 and below 1, such as 0.95, not {level}")
    return level


def import_extra(module: str, extra: str) -> Any:
    """A package that only an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"this needs {package}: pip install 'mrmm-jax[{extra}]'") from error
