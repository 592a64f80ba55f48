"""The search for the peak, on runs that are drawn from a known curve."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from jaxfa import RunError
from jaxfa.host.deadline import Deadline
from jaxfa.runs.settings import Settings
from jaxfa.runs.transitions.direct import Search, scan_peak
from tests.statistics import P_VALUE, assert_within

# A curve like that of the FA ring at L = 48, with the noise of default runs.
L, CENTRE, WIDTH, HALF_DROP, TILT = 48, 0.0825, 0.004, 4.2, 6
SEARCH = Search(CENTRE / L / 2, 5.7)


@dataclasses.dataclass
class NoisySession:
    random: np.random.Generator
    half_drop: float = HALF_DROP
    ripple: float = 0.0  # in the mean, which its errors do not show
    sign: int = 1  # of the observable
    settings: Settings = Settings(None, L, None, 400, None, None)
    deadline = Deadline()

    def run(self, fields, start=None):
        return [self.point(s) for s in fields]

    def point(self, s):
        x, noise = self.sign * s * L - CENTRE, self.settings.effort**-0.5
        root = np.hypot(1, x / WIDTH)
        scgf_error, mean_error = 8e-6 * noise, (0.01 + 0.22 / root**2) * noise
        scgf = self.random.normal(-(7.4 * x - self.half_drop * WIDTH * root - TILT * x**2 / 2) / L, scgf_error)
        mean = self.random.normal(7.4 - self.half_drop * x / WIDTH / root - TILT * x, mean_error)
        mean += self.ripple * np.sin(8 * x / WIDTH)
        errors = {"scgf_error": scgf_error, "mean_error": mean_error}
        return SimpleNamespace(s=s, scgf=scgf, mean=self.sign * mean, control=None, warnings=(), **errors)


def test_noise_is_not_taken_for_a_narrow_peak_and_the_errors_cover_the_truth():
    found = [scan_peak(NoisySession(np.random.default_rng(seed)), SEARCH) for seed in range(10)]
    for name, truth, wanted in (("kappa", (HALF_DROP / WIDTH + TILT) / L, 0.075), ("s_c", CENTRE / L, 0.007)):
        values, errors = np.transpose([(getattr(each, name), getattr(each, f"{name}_error")) for each in found])
        assert stats.chi2.sf(np.sum(((values - truth) / errors) ** 2), len(found)) > P_VALUE
        assert (errors < wanted * values).all()
    assert not any(each.warnings for each in found)


def test_a_mean_that_rises_at_negative_s_gives_its_peak_to_the_error_that_was_asked_for():
    found = scan_peak(NoisySession(np.random.default_rng(0), sign=-1), SEARCH._replace(first=-SEARCH.first), 0.025)
    assert_within(found.s_c, found.s_c_error, -CENTRE / L)
    assert_within(found.kappa, found.kappa_error, (HALF_DROP / WIDTH + TILT) / L)
    assert found.kappa_error < 0.025 * found.kappa


def test_a_curve_that_the_scaling_form_cannot_follow_warns():
    found = scan_peak(NoisySession(np.random.default_rng(0), ripple=0.6), SEARCH)
    assert "poor-fit" in [warning.code for warning in found.warnings]


def test_a_mean_that_falls_in_a_straight_line_has_no_peak():
    with pytest.raises(RunError, match="no-peak"):
        scan_peak(NoisySession(np.random.default_rng(0), half_drop=0), SEARCH)
