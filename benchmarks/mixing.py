"""Do chains find the modes, help each other, and stay finite?"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp

import mrmm_jax as mrmm
from benchmarks.harness import read_csv, timed_fit
from benchmarks.recording import print_heading, print_row
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax.answers.jump_proposal import fit_jump_proposal
from mrmm_jax.diagnostics.convergence import rhat, scored_halves
from mrmm_jax.model import draw_events, repulsion_of
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.process.events import Thinned
from mrmm_jax.process.shadow import shadow
from mrmm_jax.sampler import jumps
from mrmm_jax.sampler.mixture import row_mixtures
from mrmm_jax.sampler.state import make_problem
from tests.cases import data_of, model_of

DIVIDES = {0.2: 1492, 0.1: 1592}  # for each radius, a log-likelihood between the known modes


def chicago_model(radius: float) -> mrmm.Model:
    family = mrmm.Gaussian([-87.6727, 41.8180], 7e-3, 2.0, 3.5e-3)
    return mrmm.Model(family, mrmm.Hardcore(radius))


def modes(file: Path, chains: int = 64, sweeps: int = 4000, radii: tuple = (*DIVIDES,)) -> None:
    """Chicago, with and without jumps. The last columns are the draws above the divide."""
    x = read_csv(file)
    print_heading(
        *("Radius", "Moves", "R-hat", "Mean log-likelihood", "Divide", "Share above"),
        *("Standard error", "Seconds"),
    )
    for radius in radii:
        divide = DIVIDES[radius]
        for moves in ("all", "jumps"):
            options = {
                "chains": chains,
                "warmup": sweeps // 2,
                "draws": sweeps // 2,
                "moves": moves,
            }
            posterior, seconds = timed_fit(x, chicago_model(radius), **options)
            values = posterior.trace["log_likelihood"]
            shares = (values > divide).mean(axis=1)
            figures = (
                f"{max(map(rhat, scored_halves(values.astype(float)))):.3f}",
                f"{values.mean():.1f}",
                divide,
            )
            print_row(radius, moves, *figures, f"{shares.mean():.5f}", stats.sem(shares), seconds)


def masses(
    file: Path,
    chains: int = 64,
    sweeps: int = 2000,
    draws: int = 30_000,
    radii: tuple = (*DIVIDES,),
) -> None:
    """The modes' masses by importance sampling, with a proposal fitted to a pilot run."""
    x = read_csv(file)
    print_heading(
        "Radius", "Divide", "Log odds of above", "Standard error", "ESS above", "ESS below"
    )
    for radius in radii:
        divide = DIVIDES[radius]
        # Any proposal is valid. One from chains that cross gives the evenest weights.
        options = {"chains": chains, "warmup": sweeps // 2, "draws": sweeps // 2, "moves": "jumps"}
        pilot, _ = timed_fit(x, chicago_model(radius), **options)
        dataset = result_of(pilot).dataset
        proposal = fit_jump_proposal(result_of(pilot).draws, dataset.model)
        inputs = jax.tree.map(
            device_typed, (dataset.working_model, dataset.to_working(x), proposal)
        )
        keys = jax.random.split(jax.random.key(0, impl="philox4x32"), (20, draws))
        log_weights, fits = np.stack([_importance_draws(*inputs, batch) for batch in keys], axis=1)
        is_above = fits + dataset.log_jacobians(x).sum() > divide
        sides = np.where([is_above, ~is_above], log_weights.astype(float), -np.inf)
        above, below = logsumexp(sides, axis=2)  # for each batch
        odds = logsumexp(above) - logsumexp(below)
        error = np.std(above - below, ddof=1) / np.sqrt(len(keys))
        sizes = np.exp(2 * logsumexp(sides, axis=(1, 2)) - logsumexp(2 * sides, axis=(1, 2)))
        print_row(radius, divide, odds, error, *sizes)


@jax.jit
def _importance_draws(
    model: mrmm.Model, x: jax.Array, modes: jumps.JumpProposal, keys: jax.Array
) -> tuple:
    """Log weights and log-likelihoods. λ comes from its prior, and ∫ shadow from 2,000 probes."""
    problem = make_problem(model, x, capacity=jumps.MOST_COMPONENTS)
    model = problem.model
    like = draw_events(jax.random.key(0), model, jnp.zeros(jumps.MOST_COMPONENTS))

    def draw(key: jax.Array) -> tuple:
        intensity_key, proposal_key, probe_key = fast_keys(key, 3)
        intensity = model.intensity.sample(intensity_key)
        survivors = jumps._propose(proposal_key, model, modes, intensity, like)
        times = (jnp.arange(2000) + 0.5) / 2000
        probes = Thinned(model.family.draw_locations(probe_key, 2000), times, times < 1)
        unshaded = 1 - shadow(repulsion_of(model), survivors, probes).mean()
        weight = jumps._log_target(survivors, model, intensity, problem)
        weight -= jumps._log_proposal(survivors, model.family, modes, intensity)
        weight -= intensity * unshaded + jnp.log(-jnp.expm1(-intensity))
        scale, mixture = row_mixtures(model.family, survivors, problem.x)
        is_valid = jumps._is_in_order(survivors, modes) & ~jnp.isnan(weight)
        return jnp.where(is_valid, weight, -jnp.inf), jnp.sum(scale + jnp.log(mixture))

    return jax.lax.map(draw, keys, batch_size=100)


def precision(chains: int = 256, sweeps: int = 20_000) -> None:
    """Old Faithful under a heavy-tailed prior: the chains lost in float32, and float64's means."""
    options = {"chains": chains, "warmup": sweeps // 20, "draws": sweeps // 20, "thin": 19}
    x, model = data_of("faithful_none"), model_of("faithful_hardcore_learned")
    single, _ = timed_fit(x, model, **options)
    arrays = [*single.trace.values(), *single.component_draws().values()]
    print_heading("Chains lost", "Non-finite values")
    print_row(len(single.failed_chains), sum(int(np.sum(~np.isfinite(a))) for a in arrays))
    with jax.enable_x64(True):
        double, _ = timed_fit(x, model, **options | {"chains": chains // 4, "seed": 1})
    print_heading("Mean of", "float32", "float64", "Standard errors apart")
    for name in single.trace:
        a, b = (each.trace[name].mean(axis=1) for each in (single, double))
        score = (a.mean() - b.mean()) / np.sqrt(a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b))
        print_row(name, f"{a.mean():.4f}", f"{b.mean():.4f}", score)


def chains(files: list[Path], counts: tuple = (8, 32, 128), seeds: int = 3) -> None:
    """Each chain's sweeps, warm-up included, until a labelled table passes. A star marks a miss."""
    print_heading("Data", *(f"{count} chains" for count in counts))
    for path in files:
        x = read_csv(path)[:, :-1]

        def sweeps(count: int, seed: int, x: np.ndarray = x) -> str:
            fit = mrmm.fit(x, chains=count, draws="auto", patience=40, seed=seed, progress=False)
            return f"{result_of(fit).run.state.sweep.max():,}" + "*" * (not fit.diagnose().ok)

        print_row(path.stem, *("/".join(sweeps(n, seed) for seed in range(seeds)) for n in counts))
