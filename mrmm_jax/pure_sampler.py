"""`gibbs`: the sweep, its updates and its starts as pure functions, for a loop of one's own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from mrmm_jax._input import checks
from mrmm_jax._numerics.frozen import Frozen, replaced, static_field
from mrmm_jax._numerics.keys import fast_keys
from mrmm_jax._numerics.loops import choose, for_any_platform
from mrmm_jax.backend.devices import refuse_fork
from mrmm_jax.dataset import make_dataset
from mrmm_jax.families import parts
from mrmm_jax.families.rows import weighs_rows
from mrmm_jax.model import Model, component, given, read_rows, repulsion_of
from mrmm_jax.posterior.posterior import Posterior
from mrmm_jax.process.events import Survivors, Thinned, cleared
from mrmm_jax.process.shadow import shadow
from mrmm_jax.request import check_options
from mrmm_jax.runner.user_draws import result_of_states
from mrmm_jax.sampler import assignments, birth_times, components, hyperparameters, pools, thinned
from mrmm_jax.sampler.catalogue import Catalogue
from mrmm_jax.sampler.joint import log_joint
from mrmm_jax.sampler.kernel import sweep, terms_if_needed
from mrmm_jax.sampler.latents import completed
from mrmm_jax.sampler.mixture import log_column
from mrmm_jax.sampler.relabel import AUGMENTED, label_probabilities
from mrmm_jax.sampler.state import Info, Problem, State, is_paused, make_problem
from mrmm_jax.user_code import notice_edits
from mrmm_jax.warmup.collecting import collected
from mrmm_jax.warmup.starts import STARTS
from mrmm_jax.warmup.sweep import tune

Method = TypeVar("Method", bound=Callable)


def _compiled(method: Method) -> Method:
    jitted, signature = jax.jit(for_any_platform(method)), inspect.signature(method)

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **named: Any) -> Any:
        in_order = signature.bind(replaced(self, _asked=None), *arguments, **named).args
        return jitted(*in_order)

    return call  # type: ignore[return-value]


class Pool(NamedTuple):
    """The events that relabelling chooses among, oldest first.

    Attributes:
        events: the fields of `State.survivors`, for every event. Empty slots are masked.
        label: 0 for a survivor, 1 for a thinned event and 2 for an augmented one.
        augmentation: the γ that each event is judged by. With the full pool it is not a constant.
    """

    events: Survivors
    label: Int[Array, " slots"]
    augmentation: Float[Array, " slots"]


class _Asked(Frozen):
    """What `gibbs` was given, in full precision."""

    model: Model
    data: Float[np.ndarray, "n d"]
    columns: tuple[str, ...] | None = static_field()


class Sampler(Frozen):
    """Pure functions of a state and a key, for one chain. Make one with `gibbs`.

    `kernel` is the whole sweep. Each `update_...` method is one of the paper's five updates and
    leaves the posterior unchanged by itself. While the events outnumber the capacity, they change
    only the thinned events, the assignments, the weights and the intensity.
    """

    _problem: Problem
    _slots: int = static_field()
    _start: str = static_field()
    _asked: _Asked | None = None  # None if that was traced

    def init(self, key: PRNGKeyArray) -> State:
        """A starting state, of the kind that `gibbs` was asked for."""
        return _init(key, self._problem, self._slots, self._start)

    @_compiled
    def kernel(self, state: State, key: PRNGKeyArray) -> tuple[State, Info]:
        """One sweep. Check `info.overflow`: unlike `fit`, this cannot grow its capacity."""
        return sweep(key, state, self._problem)

    def tune(self, state: State, info: Info) -> State:
        """Adjust the random walks' scales after a sweep. Call it in warm-up only."""
        return tune(state, info)

    @_compiled
    def update_thinned(self, state: State, key: PRNGKeyArray) -> tuple[State, Array]:
        """Update 1: thinned events. Also returns overflow: whether they outnumber the capacity."""
        drawn = thinned.draw_thinned(fast_keys(key, 1)[0], state, self._problem)
        state = state._replace(thinned=drawn.thinned)
        return state, is_paused(state, self._problem) | ~drawn.is_complete

    @_compiled
    def update_labels(self, state: State, key: PRNGKeyArray) -> tuple[State, Array]:
        """Update 2: relabelling, then the assignments that it summed out. Also returns overflow."""
        keys = fast_keys(key, 2)
        moved = pools.relabel(keys[0], state, self._problem)
        state, overflow = choose(is_paused(state, self._problem), (state, jnp.array(False)), moved)
        return assignments.update_assignments(keys[1], state, self._problem)[0], overflow

    @_compiled
    def update_assignments(self, state: State, key: PRNGKeyArray) -> State:
        """Update 3: assignments, then weights."""
        keys = fast_keys(key, 2)
        state, _ = assignments.update_assignments(keys[0], state, self._problem)
        return assignments.update_weights(keys[1], state, self._problem)

    @_compiled
    def update_components(self, state: State, key: PRNGKeyArray) -> State:
        """Update 4: the survivors' parameters, then their birth times."""
        keys = fast_keys(key, 3)
        problem = completed(keys[2], state, self._problem)
        moved, _ = components.update_components(keys[0], state, problem)
        moved = birth_times.update_birth_times(keys[1], moved, self._problem)
        return choose(is_paused(state, self._problem), state, moved)

    @_compiled
    def update_hyperparameters(self, state: State, key: PRNGKeyArray) -> State:
        """Update 5: the intensity, and the learned parameters of the thinning and the family."""
        keys, problem = fast_keys(key, 5), self._problem
        empty_draws = hyperparameters.draw_empty_draws(keys[0], state)
        events = thinned.count_events(keys[1], state, problem)
        state = hyperparameters.update_intensity(keys[2], state, problem, events, empty_draws)
        terms = terms_if_needed(state, problem)
        moved, _ = hyperparameters.update_by_walking(keys[3], state, problem, terms)
        moved = hyperparameters.update_base_measure(keys[4], moved, problem)
        return choose(is_paused(state, problem), state, moved)

    def shadow(self, state: State, locations: ArrayLike, times: ArrayLike) -> Float[Array, " m"]:
        """The probability that the survivors thin each of m events, by location and birth time."""
        places, births = jnp.asarray(locations, float), jnp.asarray(times, float)
        width = state.survivors.location.shape[-1]
        places = places[:, None] if places.ndim == width == 1 else places
        if places.shape[1:] != (width,) or births.shape not in ((), places.shape[:1]):
            raise ValueError(
                f"locations must have shape (m, {width}) and times (m,), not {places.shape} and"
                f" {births.shape}"
            )
        births = jnp.broadcast_to(births, places.shape[:1])
        return self._shadow(state, Thinned(places, births, jnp.ones(len(places), bool)))

    @_compiled
    def _shadow(self, state: State, events: Thinned) -> Array:
        repulsion = repulsion_of(given(self._problem.model, state.learned))
        return shadow(repulsion, state.survivors, events)

    @_compiled
    def log_likelihood_matrix(self, state: State) -> Float[Array, "slots n"]:
        """The paper's L in logarithms: log w p(x | θ), for each survivor and row.

        The weights are those of the state, which are not normalised. Empty slots and padding
        hold −inf.
        """
        problem, survivors = self._problem, state.survivors
        family = problem.model.family.given(state.learned)
        column = functools.partial(log_column, family, survivors, x=problem.x)
        logs = jax.vmap(column)(jnp.arange(len(survivors.mask)))
        return jnp.where(problem.valid[None], logs, -jnp.inf)

    @_compiled
    def log_joint(self, state: State) -> Float[Array, ""]:
        """The log density of the data and the state, with its constants; −inf if it is impossible.

        It is a density of the numbers that the state holds, such as log weights and assignments, so
        a symmetric move of those needs no Jacobian. The events count as sets, in no order. After a
        paused sweep the state may lack some thinned events, and this is the density without them.
        """
        return log_joint(state, self._problem)

    @_compiled
    def relabel_probabilities(
        self, state: State, key: PRNGKeyArray
    ) -> tuple[Pool, Float[Array, "slots 3"]]:
        """The pool that `update_labels` draws with this key, and each event's conditional.

        They are those of being a survivor, thinned and augmented, given the labels of all
        the others. They are 0 in empty slots. Of a Poisson pool that outnumbers the capacity, this
        is the oldest part. From a factor of 16 on, it may lack events that would stay augmented.
        """
        pool, augmentation = pools.first_pool(fast_keys(key, 2)[0], state, self._problem)
        events, is_in_f = pool.events, pool.label != AUGMENTED
        model = given(self._problem.model, state.learned)
        whole = pool._replace(visit=events.mask)
        chances = label_probabilities(whole, augmentation, model, self._problem)
        factors = jax.vmap(augmentation)(is_in_f.sum() - is_in_f)
        chances = jnp.where(events.mask[:, None], chances, 0)
        return Pool(cleared(events), pool.label, factors), chances

    def catalogue(
        self, states: State, earlier: Catalogue | None = None, *, entries: int = 128
    ) -> Catalogue:
        """The components that these states hold, for `gibbs` to propose to every chain.

        Build it in warm-up only. Its cost grows as the square of the number of states.

        Args:
            states: a hundred or two from all the chains, with any leading axes.
            earlier: a catalogue to add them to.
            entries: the most groups that a new catalogue holds.
        """
        axes, family = np.ndim(states.intensity), self._problem.model.family
        states = jax.tree.map(lambda a: jax.lax.collapse(jnp.asarray(a)[None], 0, axes + 1), states)
        entries = checks.whole_number("entries", entries, 1)
        empty = Catalogue.empty(entries, len(self._problem.data), weighs_rows(family))
        return self._collected(earlier or empty, states)

    @_compiled
    def _collected(self, catalogue: Catalogue, states: State) -> Catalogue:
        events = states.survivors
        arguments = component(events), events.log_weight, events.mask, states.learned
        return collected(catalogue, self._problem, *arguments)

    def posterior(self, states: State) -> Posterior:
        """A `Posterior` of the states from your own loop, with leading axes (chain, draw).

        Leave warm-up out, and check `info.overflow` first. The chains are taken to have started
        apart. This runs on the host, and needs a sampler that was made outside `jit` and `vmap`.
        """
        if self._asked is None:
            raise ValueError("this sampler was made of traced values: call gibbs again outside jit")
        asked = self._asked
        dataset = make_dataset(np.asarray(asked.data, float), asked.columns, asked.model)
        return Posterior(result_of_states(states, self._problem, dataset, self._start))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _init(key: PRNGKeyArray, problem: Problem, slots: int, start: str) -> State:
    return for_any_platform(functools.partial(STARTS[start], slots=slots))(key, problem)


def _check_catalogue(catalogue: Any, rows: int, moves: str) -> None:
    if moves == "paper":
        raise ValueError('moves="paper" makes the five updates alone, so it takes no catalogue')
    if not isinstance(catalogue, Catalogue) or np.shape(catalogue.memberships)[1:] != (rows,):
        raise ValueError(f"catalogue must be from `sampler.catalogue`, of data with {rows:,} rows")


def gibbs(
    model: Model,
    x: ArrayLike,
    *,
    capacity: int = 64,
    augmentation: float | None = None,
    moves: str = "all",
    init: str = "data",
    length: ArrayLike | None = None,
    catalogue: Catalogue | None = None,
) -> Sampler:
    """The sampler as pure functions, to jit, vmap and scan. The model and `x` may be traced.

    It works in the data's own units, so centre data that lie far from 0 (`fit` does).

    Args:
        capacity: slots for events, survivors and thinned together.
        augmentation: the paper's factor γ for a Poisson pool, or None to fill every free slot.
        moves: "all", or "paper" for the five updates alone.
        init: "data" for dispersed starts drawn from the data, "prior", or "relaxed" (see `fit`).
        length: the number of real rows, if `x` is padded. The padding may hold anything.
        catalogue: groups of rows, one of which each sweep proposes as a birth or undoes by a death.
            See `Sampler.catalogue`.
    """
    if not isinstance(model, Model):
        raise ValueError(f"gibbs takes a Model first and the data second, not {type(model)}")
    check_options(checks.whole_number("capacity", capacity, 2), augmentation, moves)
    if init not in STARTS:
        raise ValueError(f"init must be one of {tuple(STARTS)}, not {init!r}")
    refuse_fork()
    asked = None
    if checks.is_traced(x) or checks.is_traced(length):
        points = jnp.asarray(x, float)
        points = points[:, None] if points.ndim == 1 else points
    else:
        rows = None if length is None else checks.whole_number("length", np.asarray(length)[()], 1)
        matrix, columns = read_rows(model, x, length=rows)
        model.family.check_data(matrix[:rows])
        points = jnp.asarray(matrix, float)
        if not any(map(checks.is_traced, jax.tree.leaves((model, augmentation)))):
            asked = _Asked(model, matrix[:rows], columns)
    if model.missing == "model":
        model = replaced(model, family=parts.with_gaps(model.family))
    if catalogue is not None:
        _check_catalogue(catalogue, len(points), moves)
    notice_edits(model, points.shape[1])
    problem = make_problem(
        model,
        points,
        capacity=capacity,
        length=length,
        augmentation=augmentation,
        moves=moves,
        catalogue=catalogue,
    )
    return Sampler(problem, capacity, init, asked)
