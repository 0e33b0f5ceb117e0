"""What the plots share: axes, colours, and labels that stay text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mrmm_jax._input.checks import import_extra
from mrmm_jax.posterior.posterior import Posterior, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# Okabe and Ito's colours, which people with colour blindness can tell apart. Seven colours and six
# markers give 42 clusters a look each.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^DvP"
BLUE, ORANGE = COLOURS[:2]
GREY = "#777777"

_LONGEST_LABEL = 60


def subplots(*shape: int, **options: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plots")
    return pyplot.subplots(*shape, layout="constrained", **options)[1]


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    if ax is None:
        return subplots(figsize=size)
    if not hasattr(ax, "plot"):
        raise ValueError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}")
    return ax


def grid_or_new(axes: Any, shape: tuple[int, ...], size: tuple[float, float]) -> np.ndarray:
    if axes is None:
        axes = subplots(*shape, figsize=size, sharex="col")
    if np.size(axes) != np.prod(shape):
        raise ValueError(f"axes must be an array of shape {shape}, not {np.shape(axes)}")
    return np.reshape(axes, shape)


def as_label(text: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def label(ax: Axes, x: str | None = None, y: str | None = None) -> None:
    """Names come from users' files, so a dollar sign must not start a formula."""
    for axis, text in ((ax.xaxis, x), (ax.yaxis, y)):
        if text is not None:
            axis.set_label_text(as_label(text), parse_math=False, usetex=False)


def named_ticks(axis: Any, names: Sequence[str], **style: Any) -> None:
    texts = list(map(as_label, names))
    axis.set_ticks(range(len(texts)), texts, parse_math=False, usetex=False, **style)


def whole_ticks(axis: Any) -> None:
    ticker = import_extra("matplotlib.ticker", "plots")
    axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, min_n_ticks=1))


def column_names(posterior: Posterior) -> tuple[str, ...]:
    dim = result_of(posterior).dataset.dim
    return posterior.columns or (("x",) if dim == 1 else tuple(f"column {j}" for j in range(dim)))


def spaced(total: int, most: int) -> np.ndarray:
    """At most this many indices, evenly spaced from the first to the last."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def column_indices(columns: Sequence[int | str], names: tuple[str, ...]) -> list[int]:
    known: dict[int | str, int] = {key: j for j, name in enumerate(names) for key in (j, name)}
    if isinstance(columns, str) or not len(columns) or any(key not in known for key in columns):
        raise ValueError(
            f"columns must be a list of indices below {len(names)} or of names among"
            f" {list(names)}, not {columns!r}"
        )
    return [known[key] for key in columns]
