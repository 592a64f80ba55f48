"""Pooling independent measurements of one transition."""

import math
from collections.abc import Sequence

import numpy as np

from jaxfa.analysis.diagnosis import Caution
from jaxfa.analysis.peak import MISFIT
from jaxfa.analysis.pooling import pool
from jaxfa.errors import SettingError
from jaxfa.result import Transition
from jaxfa.runs.merging import pooled_warnings, require_one_model
from jaxfa.runs.transitions.replicas import CROSSINGS


def _seeds(found: Transition) -> set[int]:
    return {point.settings["seed"] for point in found.points}


def further_key(found: Transition) -> np.ndarray:
    """For a run that is independent of all that went into this one."""
    return np.random.SeedSequence(sorted(_seeds(found))).generate_state(2)


def merged_transitions(runs: Sequence[Transition]) -> Transition:
    """Each counts by its error. The `points` are those of all."""
    points = tuple(sorted((point for run in runs for point in run.points), key=lambda point: point.s))
    require_one_model(points)
    seeds = [seed for run in runs for seed in _seeds(run)]
    for seed in (seed for seed in seeds if seeds.count(seed) > 1):
        raise SettingError("results", f"two runs have the seed {seed}, so they are not independent")
    warnings = pooled_warnings(run.warnings for run in runs)
    fields, apart = {}, []
    for name in ("kappa", "coupling", "jump", "s_c"):
        values, errors = np.transpose([(vars(run)[name], vars(run)[f"{name}_error"]) for run in runs])
        # The three that are positive err by a factor.
        values, errors = (values, errors) if name == "s_c" else (np.log(values), errors / values)
        value, error, is_apart = pool(values, errors, errors**-2)
        # A drift, or the misfit of the direct method, is the same in every run.
        if "no-plateau" in warnings:
            error = max(error, np.fmin.reduce(errors))
        if not all(CROSSINGS in point.settings for point in points):
            unit = np.nan_to_num(fields["coupling"] / fields["jump"]) if name == "s_c" else 1
            error = max(error, MISFIT * unit * {"kappa": 1 / 2, "coupling": 2}.get(name, 1))
        value, error = (value, error) if name == "s_c" else (math.exp(value), math.exp(value) * error)
        fields |= {name: float(value), f"{name}_error": float(error)}
        apart += [name] * is_apart
    if apart:
        cause = f"the runs disagree in {', '.join(apart)}, and the errors are enlarged to cover them all"
        warnings["runs-disagree"] = Caution("runs-disagree", f"{cause}; compare them, and give each more time")
    return Transition(**fields, warnings=tuple(warnings.values()), points=points)
