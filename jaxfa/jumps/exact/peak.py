"""The peak of the susceptibility G''(s), which marks the dynamical transition in a finite system."""

import dataclasses

import numpy as np
from scipy.optimize import brentq
from tqdm import tqdm

from jaxfa.errors import SettingError
from jaxfa.jumps.exact.doob import Doob, doob_transform
from jaxfa.jumps.exact.states import States, size_setting, states_of
from jaxfa.jumps.models.base import Model
from jaxfa.jumps.models.ring import RingModel
from jaxfa.jumps.models.validation import count_sites

# The fraction by which the mean should fall in one step of the scan.
_STRIDE = 0.1
_MAX_POINTS = 400
# The scan ends at this s per unit increment. Beyond it the jumps are a weak perturbation, and G'' only falls.
_LAST_FIELD = 4.0


@dataclasses.dataclass(frozen=True, repr=False)
class Transition:
    """The first local maximum of G'' at positive s: its place `s_c`, and `kappa` = G''(s_c) / sites²."""

    model: Model
    s_c: float
    kappa: float

    def __repr__(self) -> str:
        sites, size = count_sites(self.model), "L" if isinstance(self.model, RingModel) else "N"
        rows = {"s_c": self.s_c, f"s_c {size}": self.s_c * sites, "kappa": self.kappa}
        title = f"Exact susceptibility peak of {type(self.model).__name__} at {size} = {sites} sites"
        return "\n".join([title, *(f"  {name:<5} {value: .7g}" for name, value in rows.items())])


class _Curve:
    """G and its derivatives along s. Each point starts from the nearest one already solved."""

    def __init__(self, states: States, bar: tqdm) -> None:
        self.states, self.bar = states, bar
        self.points: dict[float, Doob] = {}

    def at(self, s: float) -> Doob:
        if s not in self.points:
            guess = None
            # At s = 0 the default start is the exact answer.
            if self.points and s != 0:
                nearest = sorted(self.points.values(), key=lambda point: abs(point.s - s))
                shift = (s - nearest[0].s) * nearest[0].slope
                guess = nearest[0].log_right + shift / max(1, np.ptp(shift) / 2)
                # The scan never turns back, so distant points would only take up memory.
                self.points = {point.s: point for point in nearest[:4]}
            self.points[s] = point = doob_transform(self.states, s, guess, third=True)
            if not np.isfinite(point.third or 0):
                raise SettingError("s", "the derivatives of G are not resolved")
            self.bar.update()
        return self.points[s]

    def offset(self, s: float) -> float:
        """G''' in units of the peak's height and width, so roughly the distance to it in widths."""
        point = self.at(s)
        assert point.third is not None
        return point.third / point.variance * point.mean / point.variance

    def root_function(self, s: float) -> float:
        """G''' / G''^(5/3). It is linear in s for the scaling form (Eq. 11), however narrow the peak."""
        point = self.at(s)
        # An exact zero stops Brent's method, whose own tolerance cannot know the width of the peak.
        if abs(offset := self.offset(s)) < 1e-8 * min(1, s * point.variance / point.mean):
            return 0.0
        return offset * point.variance ** (1 / 3) / point.mean

    def bracket(self, last: float) -> tuple[float, float] | None:
        """The first interval in which G''' turns from positive to negative."""
        s, step = 0.0, None
        for _ in range(_MAX_POINTS):
            here, rising = self.at(s), self.offset(s) > 0
            if s > last:
                return None
            step = step or min(_STRIDE * here.mean / here.variance, _STRIDE * last)
            there = self.at(s + step)
            if rising and self.offset(there.s) <= 0:
                return s, there.s
            # A fall in the mean that G'' at neither end explains shows that the step went over a peak.
            if here.mean - there.mean > 1.1 * step * max(here.variance, there.variance):
                step /= 2
            else:
                s, step = there.s, None
        raise SettingError("s", f"the scan had not ended after {_MAX_POINTS} points")


def transition(model: Model, *, progress: bool = False) -> Transition:
    """Solve G'''(s_c) = 0 for the first maximum of G'' at s > 0, and give κ = G''(s_c) / sites².

    >>> from jaxfa import FredricksonAndersen
    >>> peak = transition(FredricksonAndersen(L=12, c=0.3))
    >>> round(peak.s_c * 12, 4), round(peak.kappa, 4)
    (0.1296, 0.471)
    """
    states = states_of(model, progress)
    sites = count_sites(model)
    increment = states.space.increment
    if increment.min() < 0 or increment.max() == 0 or states.space.integrand.any():
        raise SettingError("observable", "the transition is sought in an activity, which only counts jumps")

    with tqdm(desc="peak", unit=" points", disable=not progress, leave=False) as bar:
        curve = _Curve(states, bar)
        try:
            if bracket := curve.bracket(_LAST_FIELD / increment.max()):
                s_c = float(brentq(curve.root_function, *bracket, xtol=1e-300, disp=False))  # type: ignore
                if not abs(curve.offset(s_c)) < 1e-3:
                    raise SettingError("s", "the root was not found")
                return Transition(model, s_c, curve.at(s_c).variance / sites**2)
        except SettingError as error:
            raise SettingError(
                size_setting(model),
                f"with {sites} sites the dynamics relaxes too slowly for the peak to be resolved in float64. "
                "Use a smaller system or less extreme rates",
            ) from error
    cause = f"with {sites} sites the susceptibility has no peak at positive s. Use a larger system"
    raise SettingError(size_setting(model), cause)
