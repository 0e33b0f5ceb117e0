"""Functions of a joint draw whose means a correct update keeps, and the test of those means."""

import numpy as np

# About 500 means are compared in all. A correct sampler passes every one with probability 0.997.
MOST_STANDARD_ERRORS = 4.5


def statistics(state, x, events=None):
    """One value for each draw on the leading axis. Most are bounded, for the sake of their errors.

    Given `events`, the size of F, the thinned events themselves are not looked at.
    """
    survivors, thinned, z = state.survivors, state.thinned, np.asarray(state.assignments)
    mask, draws = np.asarray(survivors.mask), np.arange(len(z))
    count = mask.sum(axis=1)

    def mean(values):
        return np.sum(np.where(mask, values, 0), axis=1) / count

    def own(field):
        return np.asarray(field)[draws, z[:, 0]].reshape(len(z), -1)

    log_weight = np.where(mask, survivors.log_weight, -np.inf).astype(float)
    log_total = np.logaddexp.reduce(log_weight, axis=1)
    location, spread = own(survivors.location), own(survivors.spread)
    gaps = np.linalg.norm(survivors.location - location[:, None], axis=2)
    misfit = np.tanh(np.abs(x[:, 0] - location).mean(axis=1))
    values = {
        "components": count,
        "one component": count == 1,
        "events": count + thinned.mask.sum(axis=1) if events is None else events,
        "intensity": state.intensity,
        "intensity by components": state.intensity * count,
        "occupied": (np.diff(np.sort(z, axis=1), axis=1) > 0).sum(axis=1),
        "first two together": z[:, 0] == z[:, 1],
        "total weight": np.arcsinh(log_total),
        "own share": np.exp(log_weight[draws, z[:, 0]] - log_total),
        "location": mean(np.tanh(survivors.location[..., 0])),
        "size of location": mean(np.log1p(np.sum(survivors.location**2, axis=2))),
        "crowding": mean(np.exp(-gaps / 2)),
        "misfit": misfit,
        "time": mean(survivors.time),
        "first time": np.min(np.where(mask, survivors.time, 1), axis=1),
    }
    if spread.size:
        values["first spread"] = np.arcsinh(spread[:, 0])
        values["size of spread"] = np.log(np.sum(spread**2, axis=1))
        values["misfit by spread"] = misfit * np.arcsinh(spread[:, -1])
    if np.size(survivors.reach):
        values["reach"] = mean(survivors.reach[..., 0])
        values["reach by time"] = mean(survivors.reach[..., 0] * survivors.time)
    if events is None:
        values["thinned times"] = np.sum(np.where(thinned.mask, thinned.time, 0), axis=1)
        sizes = np.log1p(np.sum(thinned.location**2, axis=2))
        values["thinned locations"] = np.sum(np.where(thinned.mask, sizes, 0), axis=1)
    for name, value in state.learned.items():
        first = np.asarray(value).reshape(len(z), -1)[:, 0]
        values[name], values[f"{name} squared"] = first, first**2
        values[f"{name} by components"] = first * count
        values[f"{name} by location"] = first * values["location"]
    return {name: np.asarray(value, float) for name, value in values.items()}


def assert_same_means(ours, theirs=None):
    """Independent replicates of each statistic. With no `theirs`, the means must be 0."""
    far = {}
    for name, values in ours.items():
        other = np.zeros(2) if theirs is None else theirs[name]
        gap = values.mean() - other.mean()
        error = np.sqrt(values.var(ddof=1) / len(values) + other.var(ddof=1) / len(other))
        if not abs(gap) <= MOST_STANDARD_ERRORS * error + 1e-6:  # 1e-6: float32 rounding
            far[name] = round(gap / error, 1)
    assert not far, f"standard errors from the truth: {far}"
