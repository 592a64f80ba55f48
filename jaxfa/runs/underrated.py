"""What a learned control underrates, judged on clones that ran without it.

A clone leaves a state at the rate k_mod, and the optimal control would make that k + s f + G. If the ratio r of the two
is above 2, the weight of one visit has no finite variance: a visit in r lasts so long that it is copied r² times. A run
that meets no such visit misses what the state adds to G, and its own scatter shows nothing.
"""

import jax
import numpy as np
from scipy.special import softmax

from jaxfa.analysis.diagnosis import FEW
from jaxfa.analysis.series import Underrated
from jaxfa.compilation import jit_unoptimised
from jaxfa.runs.engine import Engine

_weight_rates = jit_unoptimised(lambda system, s, control, x: jax.vmap(lambda x: system.weight_rate(s, control, x))(x))


def _in_one(engine: Engine, configs: np.ndarray, scgf: float, settled_in: float, exposure: float) -> Underrated:
    halves, staying = engine.potential(configs) / 2, engine.events(configs).bound
    shares = softmax(-halves)
    if not np.isfinite(staying).all() or FEW * shares @ shares > 1:
        return Underrated()
    leaving = np.asarray(_weight_rates(*engine.arguments, configs), float) - staying
    # G is known no better than to the inverse of the time that measured it.
    optimal = np.maximum(scgf - staying, 1 / settled_in)
    ratios = leaving / optimal
    heavy = np.argsort(-ratios, kind="stable")[: np.sum(ratios > 2)]
    ratios = ratios / max(1, norm := shares @ ratios)
    added = (shares * leaving)[heavy] / max(1, norm)
    # The states that are rarer still cannot be off by more than all that they add.
    variances = np.minimum(2 * (shares * leaving * ratios**2)[heavy] / exposure, added * np.cumsum(added))
    if not variances.sum() > 0:
        return Underrated()
    # U/2 is about s times what a way back to the typical states adds to A.
    depths = np.abs(halves[heavy] - shares @ halves)
    amounts = depths / abs(engine.s) if engine.s and not engine.settings.system.is_mortal else 0 * depths
    sizes = (np.average(x**2, weights=variances) ** 0.5 for x in (amounts, 1 / optimal[heavy]))
    return Underrated(float(variances.sum() * exposure), *map(float, sizes))


def underrated(engine: Engine, plain: np.ndarray, scgf: float, settled_in: float, time: float) -> Underrated:
    """For a run of this `time`, from populations that ran with U = 0. One of them may still remember its start."""
    found = sorted(_in_one(engine, configs, scgf, settled_in, engine.settings.clones * time) for configs in plain)
    return found[len(found) // 2]
