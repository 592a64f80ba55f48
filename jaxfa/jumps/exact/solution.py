"""The exact solution at one s, and what can be read from it."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp
from tqdm import tqdm

from jaxfa.compilation import float64_on_cpu
from jaxfa.core.identity import function_program
from jaxfa.core.integers import real_valued
from jaxfa.core.measures import FINAL, measures_of, profile
from jaxfa.errors import SettingError, require_finite
from jaxfa.jumps.controls.table import TabulatedPotential
from jaxfa.jumps.exact import spectrum
from jaxfa.jumps.exact.doob import Doob, doob_transform, unresolved
from jaxfa.jumps.exact.evaluation import batches, map_configs, widened
from jaxfa.jumps.exact.perron import is_determined
from jaxfa.jumps.exact.states import States, Unbounded, states_of
from jaxfa.jumps.exact.truncation import solved_in_a_box
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.hamiltonian import FIELD, Hamiltonian, require_hamiltonian


class Withheld(RuntimeWarning):
    """A quantity is NaN, because rounding decides between phases that differ in it."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """G(s) as `scgf`, with `mean` = -G'(s) and `variance` = G''(s).

    The other members are computed on first use. `p_end`, `p_ave` and `potential` are float64 arrays with an
    entry for each of `configs`, whether or not the solver used a symmetry. A value that float64 leaves open is NaN,
    with a `Withheld` warning, and reading such an array raises `SettingError`.
    """

    model: Model
    s: float
    scgf: float
    _states: States
    _doob: Doob

    def _require(self, what: str, *vectors: np.ndarray) -> None:
        """Refuse `what` if rounding could change any of `vectors`, each of which is given in its three versions."""
        if not all(is_determined(versions, 1.0) for versions in vectors):
            raise unresolved(self.model, what, self.s)

    def _given(self, name: str, value: Any) -> Any:
        if np.isnan(value).any():
            warnings.warn(unresolved(self.model, f"the {name}", self.s).cause, Withheld, stacklevel=3)
        return value

    @property
    def mean(self) -> float:
        return self._given("mean", self._doob.mean)

    @property
    def variance(self) -> float:
        return self._given("variance", self._doob.variance)

    @functools.cached_property
    def gap(self) -> float:
        """G less the next largest real part in the spectrum: the slowest rate of relaxation."""
        return spectrum.full_gap(self._states, self._doob)

    @functools.cached_property
    def symmetric_gap(self) -> float:
        """The gap among functions with the ring's symmetry, which sets the rate of switching between phases.

        It equals `gap` if no symmetry was used, and is infinite if all configurations are equivalent.
        """
        return spectrum.symmetric_gap(self._states, self._doob)

    @functools.cached_property
    def _unfolded(self) -> tuple[np.ndarray, np.ndarray]:
        configs, orbit = self._states.space.unfold()
        # The array may belong to the cached state space.
        configs.flags.writeable = False
        return configs, orbit

    def _by_config(self, log_p: np.ndarray) -> np.ndarray:
        """The logarithm of each orbit's probability, shared among its configurations."""
        return (log_p - np.log(self._states.space.multiplicity))[..., self._unfolded[1]]

    @property
    def configs(self) -> np.ndarray:
        """Every configuration that the dynamics reaches, sorted with the last site most significant."""
        return self._unfolded[0]

    @functools.cached_property
    def p_end(self) -> np.ndarray:
        """The distribution at the final time of the biased trajectories (S2)."""
        self._require("p_end", np.exp(self._doob.log_ends))
        return np.exp(self._by_config(self._doob.log_end))

    @functools.cached_property
    def p_ave(self) -> np.ndarray:
        """The distribution at intermediate times (S3)."""
        log_aves = self._doob.log_ends + self._doob.log_rights
        self._require("p_ave", np.exp(log_aves))
        return np.exp(self._by_config(log_aves[0]))

    @functools.cached_property
    def potential(self) -> np.ndarray:
        """U* = -2 log(p_ave / p_end) (S4). It stays finite and accurate where both of those underflow."""
        self._require("the potential", self._doob.log_rights)
        return -2 * self._doob.log_right[self._unfolded[1]]

    @functools.cached_property
    def control(self) -> TabulatedPotential:
        """U* as a function of the configuration, for use under `jit` and `vmap`."""
        return TabulatedPotential(self.configs, self.potential)

    def averages(self, measure: Any) -> dict[str, np.ndarray]:
        """What `Result.averages` estimates, by name. `measure` is as for `jaxfa.scan`."""
        config = jax.ShapeDtypeStruct(self.configs.shape[1:], np.int32)
        with float64_on_cpu():
            measures, found = measures_of(measure, config), {}
            for each in measures:
                function_program(each.function, config)
        log_ends = self._doob.log_ends
        wanted = [(name, function, log_ends + self._doob.log_rights) for name, function, _ in measures]
        if any(each.name == "profile" for each in measures) and not isinstance(self.model, Hamiltonian):
            wanted.append((FINAL, profile, log_ends))
        for name, function, log_p in wanted:
            p, versions, size = np.exp(self._by_config(log_p)), np.zeros(()), np.zeros(())
            for rows, values in batches(real_valued, widened(function), self.configs):
                versions = versions + np.tensordot(p[:, rows], values, 1)
                size = size + np.tensordot(p[0, rows], np.abs(values), 1)
            found[name] = np.asarray(versions[0])
            # A function that is not finite itself is no fault of rounding.
            if not is_determined(p, 0.0) and not is_determined(versions, size.max()):
                found[name] = self._given(name, np.full(size.shape, np.nan))
        return found

    def _values(self) -> dict[str, float]:
        return {"s": self.s, "scgf": self.scgf, "mean": self._doob.mean, "variance": self._doob.variance}

    def __repr__(self) -> str:
        space = self._states.space
        count, size = int(space.multiplicity.sum()), space.graph.size
        reduced = f" ({size:,} up to symmetry)" if size < count else ""
        title = f"Exact solution of {type(self.model).__name__} on {count:,} configurations{reduced}"
        shown = {name: " unresolved in float64" if np.isnan(x) else f"{x: .10g}" for name, x in self._values().items()}
        return "\n".join([title, *(f"  {name:<8} {text}" for name, text in shown.items())])


class GroundState(Solution):
    """The `Solution` of a Hamiltonian. `p_ave` is the square of the wave function."""

    @property
    def energy(self) -> float:
        return -self.scgf

    def _values(self) -> dict[str, float]:
        return {"energy": self.energy}


def solve(model: Model, s: float, *, symmetry: bool = True, progress: bool = False) -> Solution:
    """G(s) = the top eigenvalue of W_s[C, C'] = w(C→C') e^{-s a} - δ(C, C') [k(C) + s f(C)].

    The states are those reached from `model.initial`, and are kept for later calls with an equal model.
    Those of an absorbing model leave out the frozen ones, and unbounded counts are cut off where they have no weight.
    `symmetry=False` treats a ring like any other model.

    >>> from jaxfa import FredricksonAndersen
    >>> print(solve(FredricksonAndersen(L=3, c=0.3), s=0.5))  # doctest: +ELLIPSIS
    Exact solution of FredricksonAndersen on 7 configurations (3 up to symmetry)
      s         0.5
      scgf     -0.3762795492
      mean      0.44869629...
      variance  ...
    """
    return solutions(model, [s], symmetry, progress)[0]


def solutions(model: Model, fields: list[float], symmetry: bool = True, progress: bool = False) -> list[Solution]:
    """`solve` at each field, on the same states."""
    fields = [require_finite("s", s) for s in fields]
    try:
        states: States | Unbounded = states_of(model, progress, symmetry)
    except Unbounded as unbounded:
        states = unbounded
    with tqdm(desc=f"s = {fields[0]:g}", unit=" steps", disable=not progress, leave=False) as bar:
        if isinstance(states, Unbounded):
            states, doobs = solved_in_a_box(states, fields, bar.update)
        else:
            doobs = [doob_transform(states, s, tick=bar.update) for s in fields]
    return [Solution(model, doob.s, doob.scgf, states, doob) for doob in doobs]


def ground_state(hamiltonian: Hamiltonian, *, progress: bool = False) -> GroundState:
    """The lowest state in the sector of `hamiltonian.initial`."""
    require_hamiltonian(hamiltonian)
    return GroundState(**vars(solve(hamiltonian, FIELD, progress=progress)))


def _call(control: Callable[[Array], Any], config: Array) -> Any:
    return control(config)


def bias_coefficient(solution: Solution, control: Callable[[Array], Any] | None = None) -> float:
    """v = Σ p_end(C) w_mod(C→C') [h(C') - h(C)]², with p_end and h = p_ave / p_end those under `control`.

    Cloning with N_c clones underestimates G by about v / (2 N_c). `control` maps a configuration to U, and
    None means U = 0. It need not have any symmetry, so the sum runs over all configurations.

    >>> from jaxfa import FredricksonAndersen
    >>> solution = solve(FredricksonAndersen(L=12), s=-1.0)
    >>> round(bias_coefficient(solution), 1), bias_coefficient(solution, solution.control) < 1e-20
    (17.7, True)
    """
    space = solution._states.full
    graph, configs = space.graph, solution.configs
    if control is not None:
        with float64_on_cpu():
            function_program(widened(control), jax.ShapeDtypeStruct(configs.shape[1:], np.int64))
    potential = np.zeros(len(configs)) if control is None else map_configs(_call, widened(control), configs)
    if potential.shape != (len(configs),) or not np.isfinite(potential).all():
        raise SettingError("control", "must give one finite number for every configuration")

    log_end = solution._by_config(solution._doob.log_end) - potential / 2
    normalisation = np.asarray(logsumexp(log_end))
    log_h = (potential - solution.potential) / 2 + normalisation
    log_flux = (log_end - normalisation)[graph.source] + np.log(space.rate)
    log_flux -= solution.s * space.increment + graph.change(potential) / 2
    # Far from U*, h spans more than the range of float64, so its differences are taken in logarithms.
    larger = np.maximum(log_h[graph.source], log_h[graph.target])
    with np.errstate(divide="ignore", over="ignore"):
        log_difference = larger + np.log(-np.expm1(-np.abs(graph.change(log_h))))
        return float(np.exp(log_flux + 2 * log_difference).sum())
