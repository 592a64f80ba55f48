"""The optimally controlled dynamics (the Doob transform), and the derivatives of G that follow from it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import logsumexp

from jaxfa.errors import SettingError, require_finite
from jaxfa.jumps.exact.perron import Tilted, log_eigenvector
from jaxfa.jumps.exact.poisson import Resolvent, Unresolved
from jaxfa.jumps.exact.states import States

MAX_FIELD = 100.0
# Products of two tilted rates must stay within float64.
_MAX_EXPONENT = 300.0


@dataclasses.dataclass(frozen=True, eq=False)
class Doob:
    """The top eigenvectors at one s, over the states of a space, and the first derivatives of G.

    `log_end` is log p_end of each whole orbit, and `log_right` is log(p_ave / p_end). `slope` is the
    derivative of `log_right` by s, up to a constant. `third` is the third derivative of G, if asked for.
    """

    s: float
    log_right: np.ndarray
    log_end: np.ndarray
    slope: np.ndarray
    scgf: float
    mean: float
    variance: float
    third: float | None


def require_field(s: float) -> float:
    """Return `s` as a float if the solver accepts it, and raise otherwise."""
    s = require_finite("s", s)
    if abs(s) > MAX_FIELD:
        raise SettingError("s", f"must be from {-MAX_FIELD:g} to {MAX_FIELD:g}, not {s:g}")
    return s


@contextlib.contextmanager
def resolving(what: str, s: float) -> Iterator[None]:
    """Turn a numerical failure into a refusal. The code inside tests its results, so NumPy need not warn."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Unresolved:
        raise SettingError(
            "s",
            f"at s = {s:g} the biased dynamics relaxes too slowly for {what} to be resolved in float64. "
            "Use a smaller |s|, a smaller system or less extreme rates",
        ) from None


def doob_transform(
    states: States,
    s: float,
    guess: np.ndarray | None = None,
    tick: Callable[[], object] = lambda: None,
    third: bool = False,
) -> Doob:
    """Solve the eigenproblem at `s`, starting from a `guess` for `log_right`."""
    space, graph = states.space, states.space.graph
    if (exponent := abs(s) * np.abs(space.increment).max()) > _MAX_EXPONENT:
        raise SettingError("s", f"|s| times the largest increment is {exponent:g}, above {_MAX_EXPONENT:g}")
    operator = Tilted(graph, space.rate, -s * space.increment, -s * space.integrand - space.death)
    with resolving("the top eigenvector", s):
        right = log_eigenvector(operator, guess, tick)
        if states.log_weight is None:
            left = log_eigenvector(operator.transposed(), np.log(space.multiplicity), tick)
        else:
            left = right + states.log_weight
        left = left - logsumexp(left)
        log_right = right - logsumexp(left + right)
        p_ave = np.exp(left + log_right)
        rates, growth, _ = operator.controlled(right)

    # Differentiating Σ w e^{-s a + Δψ} - k - s f = G, which holds in every state, gives a Poisson equation
    # for each derivative of ψ, and its average under p_ave gives that derivative of G.
    with resolving("the variance", s):
        drift = graph.total(rates * space.increment) + space.integrand
        mean = p_ave @ drift
        resolvent = Resolvent(graph, rates)
        slope = resolvent.refined(mean - drift)
        kick = graph.change(slope) - space.increment
        # A sum of squares, so nothing cancels however small the variance is.
        spread = graph.total(rates * kick**2)
        variance = p_ave @ spread
        skew = None
        if third:
            if states.log_weight is None:
                coupling = graph.total(rates * kick * graph.change(resolvent.refined(spread - variance)))
            else:
                # Detailed balance moves the generator onto the other factor, which saves a solve.
                coupling = 2 * (slope - p_ave @ slope) * (spread - variance)
            skew = float(p_ave @ (graph.total(rates * kick**3) + 3 * coupling))
        if not np.isfinite([mean, variance, skew or 0]).all():
            raise Unresolved
    return Doob(s, log_right, left, slope, float(p_ave @ growth) + 0.0, float(mean), float(variance), skew)
