"""What a run returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.core.identity import Identity, model_fields

# Settings of a diffusion. If its step was chosen, the second holds what each error allows for the step's bias.
STEP, BIAS = "time step", "step bias"
START, BINS = "start from", "distribution bins"  # settings of a run that has only finite trajectories


class Average(NamedTuple):
    """An average over the biased trajectories, and its standard error."""

    value: Any
    error: Any


class History(NamedTuple):
    """The course of learning. Each array has an entry per round."""

    scgf: np.ndarray  # a rough G, from the clones' growth under the control that the round began with
    variance: np.ndarray  # of K_mod per unit time, under that control
    change: np.ndarray  # the standard deviation, over the clones, of the round's change in U/2


class FiniteTime(NamedTuple):
    """G = (1/t) log <exp(-sA)> at one time t, with the mean -G' and the variance G''."""

    time: float
    scgf: float
    scgf_error: float
    warnings: tuple[Caution, ...]
    mean: float = math.nan
    mean_error: float = math.nan
    variance: float = math.nan
    variance_error: float = math.nan

    @classmethod
    def of(cls, time: float, values: Any, errors: Any, warnings: tuple[Caution, ...] = ()) -> "FiniteTime":
        """From G, the mean and the variance, and their errors."""
        pairs = np.column_stack([values, errors]).ravel().tolist()
        return cls(float(time), *pairs[:2], warnings, *pairs[2:])  # type: ignore

    @classmethod
    def from_json(cls, fields: list) -> "FiniteTime":
        return cls(*fields[:3], tuple(Caution(*pair) for pair in fields[3]), *fields[4:])  # type: ignore

    @property
    def table(self) -> np.ndarray:
        """The values and the errors that `of` takes."""
        return np.reshape([*self[1:3], *self[4:]], (3, 2)).T


def with_error(value: float, error: float) -> str:
    """`value ± error`, with two digits of the error.

    >>> with_error(-0.0220616, 4.2e-6)
    '-0.0220616 ± 0.0000042'
    >>> with_error(886783359693243, 5.05e13)
    '8.87e+14 ± 5.0e+13'
    """
    if math.isnan(value):
        return "withheld"
    if not (0 < error < math.inf):
        return f"{value:.8g} ± {error:g}"
    decimals = max(0, 1 - (power := math.floor(math.log10(error))))
    if power > 5 or decimals > 12:
        return f"{value:.{max(0, math.floor(math.log10(max(abs(value), error))) - power + 1)}e} ± {error:.1e}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """G(s) and the mean -G'(s) at one field, for the whole system and per unit time. Errors are standard errors."""

    s: float
    scgf: float  # with the population bias removed
    scgf_error: float
    scgf_raw: float  # the population's plain growth rate, with its 1/N_c bias
    mean: float  # from the clones' ancestors at a fixed lag
    mean_error: float
    mean_raw: float  # over the final population's whole history, as in the paper
    relaxation_time: float  # of the observable along the lineages; 0 if too short to see
    jumps: int  # made by all clones in the measuring run
    warnings: tuple[Caution, ...]
    control: Any  # the potential that was used, or None for standard cloning
    history: History
    settings: dict[str, Any]  # the model's parameters and every setting, given or chosen, as plain values
    variance: float = math.nan  # G''(s)
    variance_error: float = math.nan
    averages: dict[str, Average] = dataclasses.field(default_factory=dict)  # of what `measure` asked for, by name
    finite_time: tuple[FiniteTime, ...] = ()  # for each of `times`
    # With the control, these are all that is needed to go on.
    population: np.ndarray | None = None  # the clones of all populations at the end, equally weighted
    series: dict[str, np.ndarray] | None = None
    identity: Identity | None = None

    @property
    def model_identity(self) -> Identity:
        """`identity`, with the fields that the settings give."""
        return (self.identity or Identity({}))._replace(fields=model_fields(self.settings))

    @property
    def withheld(self) -> tuple[str, ...]:
        """The quantities that the run cannot stand behind. They are NaN, and `warnings` says why."""
        finite = ("finite_time",) * any(math.isnan(each.scgf) for each in self.finite_time)
        return (*self.settings.get("withheld values", ()), *finite)

    @property
    def start(self) -> str:
        """Where finite trajectories begin: in the "stationary" state with no bias, or in the model's "initial" one."""
        return self.settings.get(START, "stationary")

    @property
    def fixed_step(self) -> float | None:
        """The time step that a diffusion was given. The values are then for that step, and not for continuous time."""
        return None if BIAS in self.settings else self.settings.get(STEP)

    def _lines(self) -> list[str]:
        return [
            f"s    = {self.s:.8g}" + (f", for a time step of {self.fixed_step:g}" if self.fixed_step else ""),
            f"G    = {with_error(self.scgf, self.scgf_error)}",
            f"mean = {with_error(self.mean, self.mean_error)}",
            *[f"G''  = {with_error(self.variance, self.variance_error)}"]
            * (math.isfinite(self.variance) or "variance" in self.withheld),
            *self._finite_lines(),
        ]

    def _finite_lines(self) -> list[str]:
        return [f"G at time {each.time:g} = {with_error(*each[1:3])}" for each in self.finite_time]

    def __repr__(self) -> str:
        warnings = [*self.warnings, *dict.fromkeys(x for each in self.finite_time for x in each.warnings)]
        averages = [f"averages: {', '.join(self.averages)}"] * bool(self.averages and BINS not in self.settings)
        return "\n".join([*self._lines(), *averages, *map(str, warnings)])


class GroundState(Result):
    """The `Result` of a Hamiltonian. Its `averages` are expectation values in the ground state."""

    @property
    def energy(self) -> float:
        return -self.scgf

    @property
    def energy_error(self) -> float:
        return self.scgf_error

    @property
    def withheld(self) -> tuple[str, ...]:
        """The derivatives of G mean nothing here, so it does not matter whether they are known."""
        return tuple(name for name in super().withheld if name not in ("mean", "variance"))

    def _lines(self) -> list[str]:
        return [f"energy = {with_error(self.energy, self.energy_error)}"]


class FiniteResult(Result):
    """The `Result` of finite trajectories alone. It has `finite_time`, and no limit of long times."""

    def _lines(self) -> list[str]:
        step = f", for a time step of {self.fixed_step:g}" if self.fixed_step else ""
        return [f"s = {self.s:.8g}, from the {self.start} state{step}", *self._finite_lines()]


class Distribution(FiniteResult):
    """The law of A after a `duration`, at each `amount`. Bins have a `width`, and give a density."""

    @property
    def duration(self) -> float:
        return self.settings[BINS]["duration"]

    @property
    def width(self) -> float | None:
        return None if self.settings[BINS]["integer"] else self.settings[BINS]["width"]

    @property
    def amount(self) -> np.ndarray:
        """The integers, or the centres of the bins."""
        bins = self.settings[BINS]
        centres = bins["low"] + bins["width"] * (np.arange(len(self.log_probability)) + 1 / 2)
        return centres if self.width else centres.astype(int)

    @property
    def log_probability(self) -> np.ndarray:
        return self.averages["log_probability"].value

    @property
    def log_probability_error(self) -> np.ndarray:
        return self.averages["log_probability"].error

    @property
    def withheld(self) -> tuple[str, ...]:
        return ("log_probability",) * bool(np.isnan(self.log_probability).any())

    def _lines(self) -> list[str]:
        rows = zip(self.amount, self.log_probability, self.log_probability_error, strict=True)
        title = f"log {'density' if self.width else 'P'} at time {self.duration:g}, from the {self.start} state"
        return [title, *(f"A = {amount:.6g}: {with_error(*pair)}" for amount, *pair in rows)]


def result_type(settings: dict[str, Any]) -> type[Result]:
    kinds = {BINS: Distribution, START: FiniteResult, "ground state": GroundState}
    return next((kind for name, kind in kinds.items() if settings.get(name)), Result)


def finite_result(s: float, settings: dict[str, Any], warnings: Any = (), **values: Any) -> Any:
    """A `FiniteResult` or a `Distribution`, with these of its fields."""
    names = "scgf", "scgf_error", "scgf_raw", "mean", "mean_error", "mean_raw", "relaxation_time"
    values |= dict.fromkeys(names, math.nan) | {"control": None, "history": History(*np.zeros((3, 0)))}
    return result_type(settings)(s=s, settings=settings, jumps=0, warnings=tuple(warnings), **values)


def result_from(
    s: float, summary: dict[str, Any], described: dict[str, Any], control: Any, history: np.ndarray, *kept: Any
) -> Result:
    """The result for what a finished point has reported. `kept` is its population and its series."""
    fields = {name: summary[name] for name in ("scgf_raw", "mean_raw", "relaxation_time", "jumps")}
    for name in ("scgf", "mean", "variance"):
        fields[name], fields[f"{name}_error"] = map(float, summary[name])
    return result_type(described)(
        s=s,
        **fields,
        averages={name: Average(*np.array(pair)) for name, pair in summary["averages"].items()},
        warnings=tuple(Caution(*pair) for pair in summary["warnings"]),
        finite_time=tuple(map(FiniteTime.from_json, summary.get("finite_time", ()))),
        control=control,
        history=History(*history.T),
        settings=described | {"iterations": len(history)} | summary["settings"],
        population=kept[0],
        series=kept[1],
    )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Transition:
    """The peak of the susceptibility, found by cloning: κ = G''(s_c) / sites². Errors are standard errors."""

    s_c: float
    s_c_error: float
    kappa: float
    kappa_error: float
    warnings: tuple[Caution, ...]
    points: tuple[Result, ...]  # the runs across the peak or on each side of it, in order of s
    jump: float = math.nan  # in the mean, from one phase to the other
    jump_error: float = math.nan
    coupling: float = math.nan  # t: the two top eigenvalues differ by 2t at s_c
    coupling_error: float = math.nan

    def __repr__(self) -> str:
        lines = [
            f"s_c   = {with_error(self.s_c, self.s_c_error)}",
            f"kappa = {with_error(self.kappa, self.kappa_error)}",
            f"jump  = {with_error(self.jump, self.jump_error)}",
            f"t     = {with_error(self.coupling, self.coupling_error)}",
        ]
        return "\n".join(lines + [str(warning) for warning in self.warnings])
