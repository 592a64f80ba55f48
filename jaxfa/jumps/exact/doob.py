"""The optimally controlled dynamics (the Doob transform), and the derivatives of G that follow from it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import logsumexp

from jaxfa.errors import SettingError, require_finite
from jaxfa.jumps.exact.lumping import Lumps
from jaxfa.jumps.exact.perron import Tilted, head_start, is_determined, log_eigenvector, versions_of
from jaxfa.jumps.exact.poisson import Resolvent, Unresolved
from jaxfa.jumps.exact.states import States
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.hamiltonian import Hamiltonian

# Products of two tilted rates must stay within float64.
_MAX_EXPONENT = 300.0


@dataclasses.dataclass(frozen=True, eq=False)
class Doob:
    """The top eigenvectors at one s, over the states of a space, and the first derivatives of G.

    `log_ends` is log p_end of each whole orbit, and `log_rights` is log(p_ave / p_end). Their first rows are the
    answer, and the other two show what rounding could make of it. `slope` is the derivative of `log_right` by s, up to
    a constant. `third` is the third derivative of G, if asked for. A derivative that float64 leaves open is NaN.
    """

    s: float
    log_rights: np.ndarray
    log_ends: np.ndarray
    slope: np.ndarray
    scgf: float
    mean: float
    variance: float
    third: float | None

    @property
    def log_right(self) -> np.ndarray:
        return self.log_rights[0]

    @property
    def log_end(self) -> np.ndarray:
        return self.log_ends[0]


def unresolved(model: Model, what: str, s: float) -> SettingError:
    """The refusal of one quantity."""
    cause = f"{what} cannot be resolved in float64"
    if isinstance(model, Hamiltonian):
        return SettingError("hamiltonian", f"{cause}, since the lowest levels nearly meet. Use a smaller system")
    advice = "Use a smaller |s|, a smaller system or less extreme rates"
    return SettingError("s", f"{cause} at s = {s:g}, where the biased dynamics relaxes too slowly. {advice}")


def require_field(s: float, increment: float) -> float:
    """Return `s` as a float if the solver accepts it for increments up to this size, and raise otherwise."""
    if abs(s := require_finite("s", s)) * increment > _MAX_EXPONENT:
        cause, most = f"|s| times the largest increment may be at most {_MAX_EXPONENT:g}", _MAX_EXPONENT / increment
        raise SettingError("s", f"must be from {-most:g} to {most:g}, not {s:g}, since {cause}")
    return s


@contextlib.contextmanager
def resolving(model: Model, what: str, s: float) -> Iterator[None]:
    """Turn a numerical failure into a refusal. The code inside tests its results, so NumPy need not warn."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Unresolved:
        raise unresolved(model, what, s) from None


def doob_transform(
    states: States,
    s: float,
    guess: np.ndarray | None = None,
    tick: Callable[[], object] = lambda: None,
    third: bool = False,
) -> Doob:
    """Solve the eigenproblem at `s`, starting from a `guess` for `log_right`."""
    lumps = states.lumps
    require_field(s, np.abs(lumps.increment).max())
    operator = Tilted(lumps.graph, lumps.rate, -s * lumps.increment, -s * lumps.integrand - lumps.death)
    with resolving(states.model, "the top eigenvalue", s):
        right = head_start(operator, np.zeros(lumps.graph.size)) if guess is None else guess[lumps.first]
        scgf, right = log_eigenvector(operator, right, tick)
        if not np.isfinite(scgf):
            raise Unresolved
        rights = versions_of(operator, right, tick)
        if lumps.log_weight is None:
            transposed = operator.transposed()
            left = head_start(transposed, np.log(lumps.multiplicity), scgf)
            lefts = versions_of(transposed, log_eigenvector(transposed, left, tick).psi, tick)
        else:
            lefts = rights + lumps.log_weight
        lefts = lefts - logsumexp(lefts, axis=1, keepdims=True)
        log_rights = rights - logsumexp(lefts + rights, axis=1, keepdims=True)
        p_aves = np.exp(lefts + log_rights)
        if np.isfinite(p_aves[0]).all():
            scgf = p_aves[0] @ operator.controlled(right)[1]

        count = 1 if (rights == rights[0]).all() and (lefts == lefts[0]).all() else 3
        found = [_derivatives(lumps, operator.controlled(rights[n])[0], p_aves[n], third) for n in range(count)]
        slope, size, (mean, variance, skew) = found[0]
        means, variances, _ = np.transpose([values for _, _, values in found])
        # Phases with different means add a term to the variance that neither has alone.
        if not is_determined(means, size):
            mean = variance = skew = np.nan
        if not is_determined(variances, variance):
            variance = skew = np.nan
    log_ends = lefts[:, lumps.of] - np.log(np.bincount(lumps.of))[lumps.of]
    values = float(scgf) + 0.0, float(mean), float(variance), float(skew) if third else None
    return Doob(s, log_rights[:, lumps.of], log_ends, slope[lumps.of], *values)


def _derivatives(
    lumps: Lumps, rates: np.ndarray, p_ave: np.ndarray, third: bool
) -> tuple[np.ndarray, float, tuple[float, float, float]]:
    """The slope of ψ, the size of the terms in the mean, and -G', G'' and G''', which are NaN where a solve fails.

    Differentiating Σ w e^{-s a + Δψ} - k - s f = G, which holds in every state, gives a Poisson equation for each
    derivative of ψ, and its average under p_ave gives that derivative of G.
    """
    graph = lumps.graph
    drift = graph.total(rates * lumps.increment) + lumps.integrand
    size = p_ave @ (graph.total(rates * np.abs(lumps.increment)) + np.abs(lumps.integrand))
    mean, slope, variance, skew = float(p_ave @ drift), np.full(graph.size, np.nan), np.nan, np.nan
    with contextlib.suppress(Unresolved):
        if not np.isfinite(mean):
            raise Unresolved
        resolvent = Resolvent(graph, rates)
        slope = resolvent.refined(mean - drift, p_ave)
        kick = graph.change(slope) - lumps.increment
        # A sum of squares, so nothing cancels however small the variance is.
        spread = graph.total(rates * kick**2)
        variance = p_ave @ spread
        if third:
            if lumps.log_weight is None:
                coupling = graph.total(rates * kick * graph.change(resolvent.refined(spread - variance, p_ave)))
            else:
                # Detailed balance moves the generator onto the other factor, which saves a solve.
                coupling = 2 * (slope - p_ave @ slope) * (spread - variance)
            skew = p_ave @ (graph.total(rates * kick**3) + 3 * coupling)
    return slope, float(size), (mean, float(variance), float(skew))
