"""For each family: priors scaled to the data, and a radius. docs/priors.md gives the reasons."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.special import multigammaln

from mrmm_jax._input.matrix import Levels
from mrmm_jax.defaults.outliers import REACH, far_fields, far_places
from mrmm_jax.defaults.pilot import dense_modes, pilot_clusters, pilot_rows, without_gaps
from mrmm_jax.families.bernoulli import Bernoulli
from mrmm_jax.families.categorical import Categorical
from mrmm_jax.families.gaussian import DiagonalGaussian, Gaussian
from mrmm_jax.families.gaussian_location import robust_units
from mrmm_jax.families.layout import TURN, Units
from mrmm_jax.families.names import KINDS
from mrmm_jax.families.negative_binomial import NegativeBinomial
from mrmm_jax.families.poisson import Poisson
from mrmm_jax.families.von_mises import VonMises
from mrmm_jax.priors import Gamma, LogUniform
from mrmm_jax.shapes.moments import Mixture, depends_on_earlier, least_variances, prior_rows

_LEAST_ALPHA = 4.0

# The radius is a share of the gap between the two nearest modes, but no more than a cluster is
# long, in standard deviations along its longest axis. One mode may hide two, so it gets less.
_SHARE_OF_GAP = 0.75
_LENGTH = 4.0
_LENGTH_IF_ALONE = 1.5
_BREADTH = 6.0  # standard deviations along its shortest axis: from one edge to the other
_FEW_TIES = 10
_LEAST_SHAPE = 0.2  # of a Gamma. With less, its draws would underflow in float32
_FLOOR, _HIGHEST_FLOOR = 0.001, 0.005  # of a column's variance: in all, and within a cluster
_MOST_SHARED_ROWS = 1000  # covariances are then as good as tied, and more would only mix slowly
_GAUSSIAN_FIELDS = ("mean", "mean_cov", "cov_df", "cov_scale", "column_scale")


class Guess(NamedTuple):
    family: Any
    radius: float
    clusters: int = 1
    alpha: float = _LEAST_ALPHA  # a component of a few stray rows costs about alpha × log n
    width: float = np.inf  # a cluster's least standard deviation, in the radius's units
    between: Any = 0.0  # each column's variance between the pilot's modes
    far_places: int = 0

    @property
    def near_events(self) -> float:
        """A third more than the clusters seen, and at least 4."""
        return max(4.0, 4 * self.clusters / 3)

    def with_fields(self, **fields: Any) -> "Guess":
        return self._replace(family=dataclasses.replace(self.family, **fields))

    def reaching(self, places: Float[np.ndarray, "m d"]) -> "Guess":
        fields = far_fields(places, self.near_events)
        return self.with_fields(**fields)._replace(far_places=len(places))


def for_numbers(x: Float[np.ndarray, "n d"], kind: str, rescale: bool, has_noise: bool) -> Guess:
    """A column with no value has no part in the choice, and gets the priors of a standard one."""
    is_seen = ~np.isnan(x).all(axis=0)
    seen = x[:, is_seen] if is_seen.any() else np.zeros_like(x)
    guess = _gaussian(seen, kind == "diagonal", rescale, has_noise)
    fields = {name: getattr(guess.family, name) for name in _GAUSSIAN_FIELDS}
    if empty := int(np.sum(~is_seen)) * bool(is_seen.any()):
        places = np.argsort(np.argsort(~is_seen, kind="stable"))
        fields["cov_df"] += 0 if kind == "diagonal" else empty
        fills = {"mean": 0.0, "mean_cov": 1.0, "cov_scale": fields["cov_df"], "column_scale": 1.0}
        for name, fill in fills.items():
            if fields[name].ndim == 1:
                fields[name] = np.append(fields[name], np.full(empty, fill))[places]
            else:
                fields[name] = block_diag(fields[name], fill * np.eye(empty))[places][:, places]
    between = np.zeros(x.shape[1])
    between[is_seen | ~is_seen.any()] = guess.between
    return guess._replace(family=KINDS[kind](**fields), between=between)


def can_learn_from(x: Float[np.ndarray, "n d"]) -> bool:
    """Not if clusters can be flat in some direction: see `_gaussian` for the prior that suits."""
    seen = x[:, ~np.isnan(x).all(axis=0)]
    if seen.size == 0:
        return True
    units = robust_units(seen)
    some = pilot_rows(without_gaps((seen - units.shift) / units.scale))
    return flat_directions(some, diagonal=False) + _heaped_columns(some) == 0


def with_learned_prior(guess: Guess, x: Float[np.ndarray, "n d"], kind: type[Any]) -> Guess:
    """The pilot now gives only orders of magnitude, and a radius that presumes less of it."""
    fixed = guess.family
    rows, dim = x.shape
    variances = np.diag(fixed.cov_scale) / fixed.cov_df
    floor = np.array([_floor(*each) for each in zip(x.T, variances, strict=True)])
    # Among few columns, narrow locations in all of them would only bar every split.
    least = variances / min(dim, 10) ** 2
    family = kind(
        mean=fixed.mean,
        mean_cov=fixed.mean_cov,
        cov_df=LogUniform(dim, max(10 * dim, min(rows, _MOST_SHARED_ROWS))),
        cov_scale=variances,
        cov_floor=floor,
        mean_cov_floor=np.maximum(guess.between / 4, least),
        column_scale=fixed.column_scale,
    )
    # The pilot misses long clusters that lie side by side, so the radius must let them touch.
    return guess._replace(family=family, radius=min(guess.radius, _BREADTH * guess.width))


def with_floor_for_copies(guess: Guess, distinct: Float[np.ndarray, "n d"]) -> Guess:
    """A component that is as wide as the rows are apart gains little from one row's copies."""
    from scipy.spatial import KDTree

    family = guess.family
    z = distinct[~np.isnan(distinct).any(axis=1)] / np.sqrt(family.cov_scale)
    if len(z) < 2:
        return guess
    spacing = np.median(KDTree(z).query(pilot_rows(z, 200), [2])[0])
    floor = np.maximum(family.cov_floor, min(spacing**2 / z.shape[1], 1) * family.cov_scale)
    return guess.with_fields(cov_floor=floor)


def reaching_measurements(guess: Guess, x: Float[np.ndarray, "n d"], **options: bool) -> Guess:
    """The options are those of `far_places`."""
    family = guess.family
    # A prior for very many columns is narrower than the rows are spread.
    deviations = np.maximum(np.sqrt(family.mean_cov), 2 * robust_units(pilot_rows(x)).scale)
    low, high = family.mean - REACH * deviations, family.mean + REACH * deviations
    offsets = np.nan_to_num(x[np.any((x < low) | (x > high), axis=1)] - family.mean)
    return guess.reaching(family.mean + deviations * far_places(offsets / deviations, **options))


def reaching_counts(guess: Guess, x: Float[np.ndarray, "n d"], field: str) -> Guess:
    """A Gamma of small shape is nearly flat in the logarithm, so its end is cheap to move."""
    rate = min(getattr(guess.family, field).rate, REACH / np.nanmax(np.abs(x)))
    return guess.with_fields(**{field: Gamma(_LEAST_SHAPE, rate)})


def _floor(cells: Float[np.ndarray, " n"], within: float) -> float:
    """A trace of the column's variance, and enough that its rounded values blur together."""
    cells = cells[~np.isnan(cells)]
    if len(cells) == 0 or np.ptp(cells) == 0:
        return within
    scale = robust_units(cells[:, None]).scale[0]
    rounding = least_variances(cells[:, None] / scale)[0] * scale**2
    return float(min(_FLOOR * scale**2, _HIGHEST_FLOOR * within) + rounding / 2)


def _gaussian(x: Float[np.ndarray, "n d"], diagonal: bool, rescale: bool, has_noise: bool) -> Guess:
    units = robust_units(x)
    z = without_gaps((x - units.shift) / units.scale)
    modes = dense_modes(pilot_clusters(z), z) if has_noise else pilot_clusters(z)
    typical, cov_df = _prior_of_covariances(modes, diagonal)
    if len(modes.sizes) == 1:  # it may be two clusters, which are narrower along one axis
        typical = typical * 0.5 ** (1 / x.shape[1])
    # Along a direction with no spread, a larger cluster has a narrower posterior and so a higher
    # likelihood. Only a prior as strong as the data stops that from merging true clusters.
    some = pilot_rows(z)
    cov_df += (flat_directions(some, diagonal) + _heaped_columns(some)) * len(x) / 2
    guess = for_normals(modes, (typical, cov_df), units, diagonal, rescale)
    # Each cluster is one more risk of a needless split. A wider prior keeps the total in step.
    widening = max(len(modes.sizes) / 4, 1) ** (2 / x.shape[1])
    guess = guess.with_fields(mean_cov=widening * guess.family.mean_cov)
    return guess if diagonal else guess._replace(alpha=_alpha(modes))


def _alpha(modes: Mixture) -> float:
    """The Dirichlet that suits the modes' sizes, within bounds that rise with the columns.

    Any d + 1 rows fit a full covariance perfectly, so a cluster is expected to have more. Even
    among like sizes it is worth no more rows than half of a component's parameters.
    """
    dim = len(modes.pooled)
    least, sizes = max(_LEAST_ALPHA, dim + 2.0), modes.sizes[modes.sizes > dim + 1]
    if len(sizes) < 2:
        return least
    evenness = sizes.mean() ** 2 / max(sizes.var(ddof=1), 1e-9)
    return float(max(least, min(evenness, dim * (dim + 3) / 4)))


def for_normals(
    modes: Mixture, prior: tuple[np.ndarray, float], units: Units, diagonal: bool, rescale: bool
) -> Guess:
    """`modes` and `prior` are in these units: see `_prior_of_covariances`."""
    (typical, cov_df), (shift, scale), dim = prior, units, len(modes.pooled)
    centre = modes.centres.mean(axis=0)
    extent = np.mean((modes.centres - centre) ** 2, axis=0) + np.diag(modes.pooled)
    within = typical * np.outer(scale, scale)
    deviations = np.sqrt(np.diag(modes.pooled)) * scale
    # Their geometric mean keeps the radius in the data's units, as far as float32 can square it.
    unit = float(np.clip(np.exp(np.mean(np.log(deviations))), 1e-12, 1e12))
    family = (DiagonalGaussian if diagonal else Gaussian)(
        mean=shift + scale * centre,
        mean_cov=4 * extent * scale**2,
        cov_df=cov_df,
        cov_scale=cov_df * (np.diag(within) if diagonal else within),
        column_scale=deviations / unit if rescale else np.ones(dim),
    )
    correlation = modes.pooled * np.outer(scale / deviations, scale / deviations)
    width = unit * float(np.sqrt(max(np.linalg.eigvalsh(correlation)[0], 0)))
    offsets = modes.centres - np.average(modes.centres, axis=0, weights=modes.sizes)
    between = np.average(offsets**2, axis=0, weights=modes.sizes) * scale**2
    radius = unit * _radius(modes, deviations / scale)
    return Guess(family, radius, len(modes.sizes), width=width, between=between)


def _prior_of_covariances(modes: Mixture, diagonal: bool) -> tuple[Float[np.ndarray, "d d"], float]:
    """The inverse-Wishart that suits the modes: its typical value and its degrees of freedom.

    That value is their harmonic mean, since it forgives a wide cluster but not a narrow one.
    The more they differ, the fewer are the degrees of freedom.
    """
    dim, weights = len(modes.pooled), np.minimum(modes.sizes, prior_rows(len(modes.pooled)))
    covariances = modes.covariances * (np.eye(dim) if diagonal else 1)
    typical = np.linalg.inv(np.average(np.linalg.inv(covariances), axis=0, weights=weights))
    logs = np.linalg.slogdet(covariances)[1] - np.linalg.slogdet(typical)[1]
    block = 1 if diagonal else dim
    freedoms = np.arange(block + 1, prior_rows(dim) + 1)
    misfit = dim + np.average(logs, weights=weights)
    likelihood = freedoms / 2 * (dim * np.log(freedoms / 2) - misfit)
    likelihood -= dim // block * multigammaln(freedoms / 2, block)
    return (typical + typical.T) / 2, float(freedoms[likelihood.argmax()])


def _radius(modes: Mixture, units: Float[np.ndarray, " d"]) -> float:
    longest = np.sqrt(np.linalg.eigvalsh(modes.pooled / np.outer(units, units))[-1])
    return radius_among(modes.centres / units, modes.sizes, longest)


def radius_among(
    centres: Float[np.ndarray, "k d"], sizes: Float[np.ndarray, " k"], longest: float
) -> float:
    """Too wide for one cluster to split along its `longest` axis, but not for those seen."""
    centres = centres[sizes >= 0.1 * sizes.mean()]
    gaps = np.linalg.norm(centres[:, None] - centres, axis=-1)[np.triu_indices(len(centres), 1)]
    if len(gaps) == 0:
        return float(_LENGTH_IF_ALONE * longest)
    return float(min(_LENGTH * longest, _SHARE_OF_GAP * gaps.min()))


def for_periodic(x: Float[np.ndarray, "n d"], period: Any, kind: type[Any]) -> Guess:
    unit = VonMises(period=period).working_units(x).scale
    guess = for_angles(pilot_clusters(cut_open(without_gaps(pilot_rows(x) / unit))))
    family = kind(guess.family.concentration, period=period)
    return guess._replace(family=family, radius=float(guess.radius * unit.min()))


def cut_open(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
    """Each circle is cut where it is emptiest: in the longest arc that holds 5% of the rows."""
    angles = x % TURN
    ordered, span = np.sort(angles, axis=0), max(len(angles) // 20, 1)
    arcs = np.concatenate([ordered, ordered + TURN])[span : span + len(angles)] - ordered
    cuts = np.take_along_axis(ordered + arcs / 2, arcs.argmax(axis=0)[None], axis=0)
    return (angles - cuts) % TURN - np.pi


def for_angles(modes: Mixture) -> Guess:
    variance = max(float(np.mean(np.diag(modes.pooled))), 1e-8)
    radius = _radius(modes, np.ones(len(modes.pooled)))
    return Guess(VonMises(Gamma(2.0, 2 * variance)), radius, len(modes.sizes))


def _prior_of_means(counts: Float[np.ndarray, "n d"]) -> Gamma:
    mean = max(float(counts.mean()), 0.1)
    shape = float(np.clip(mean**2 / max(counts.var(), mean), _LEAST_SHAPE, 1))
    return Gamma(shape, shape / mean)


def for_poisson(x: Float[np.ndarray, "n d"]) -> Guess:
    counts = without_gaps(np.abs(pilot_rows(x)))  # the family itself refuses negative counts
    # A count's standard deviation is the root of its rate, so the lowest set the finest scale.
    low = float(np.quantile(counts, 0.1, axis=0).min())
    return Guess(Poisson(_prior_of_means(counts)), 2 * np.sqrt(low + 0.25))


def for_negative_binomial(x: Float[np.ndarray, "n d"]) -> Guess:
    """Within a mode, the variance of a count's logarithm is about 1 / size + 1 / mean."""
    counts = without_gaps(np.abs(pilot_rows(x)))
    # Spread over its unit, a count is no mode of its own however small it is.
    logs = np.log(counts + 0.5 + np.random.default_rng(0).random(counts.shape))
    modes = pilot_clusters(logs - logs.mean(axis=0))
    excess = np.mean(np.diag(modes.pooled)) - np.mean(1 / (counts + 2))
    size = 1 / float(np.clip(excess, 0.05 / (counts.mean() + 1), 1))
    family = NegativeBinomial(_prior_of_means(counts), Gamma(1.0, 0.5 / size))
    return Guess(family, _radius(modes, np.ones(x.shape[1])), len(modes.sizes))


def for_bernoulli(x: Float[np.ndarray, "n d"]) -> Guess:
    return Guess(Bernoulli(), float(np.median(without_gaps(x).std(axis=0))))


def for_categories(x: Float[np.ndarray, "n d"], levels: list[Levels]) -> Guess:
    """The radius is the typical distance from a cell to its column's mean, as for Bernoulli."""
    tallies = [np.bincount(column[~np.isnan(column)].astype(int)) for column in x.T]
    variances = [(1 - np.sum((t / t.sum()) ** 2)) / 2 for t in tallies if np.count_nonzero(t) > 1]
    return Guess(Categorical(levels), float(np.sqrt(np.median(variances))) if variances else 0.0)


def flat_directions(z: Float[np.ndarray, "n d"], diagonal: bool) -> int:
    """How many columns are constant or, for a full covariance, linear in the others."""
    if len(z) <= z.shape[1] + 1:  # so few rows always lie in a plane
        return 0
    varies = np.ptp(z, axis=0) > 0
    collinear = 0 if diagonal else depends_on_earlier([z[:, varies]]).sum()
    return int(np.sum(~varies) + collinear)


def _heaped_columns(z: Float[np.ndarray, "n d"]) -> int:
    """How many vary, but have most rows on two values, so that clusters can be flat in them."""
    tallies = (np.sort(np.unique(column, return_counts=True)[1]) for column in z.T)
    return sum(len(t) > 1 and t[-2:].sum() > max(2 * len(z) / 3, _FEW_TIES) for t in tallies)
