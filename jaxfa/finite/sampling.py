"""One field: passes that learn the control, and then passes whose populations are independent replicas."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from jaxfa.analysis.step_bias import RATIO
from jaxfa.finite.bins import Bins
from jaxfa.finite.learning import learned
from jaxfa.finite.passes import Cloud, Course, Row, first_configs, rows_of
from jaxfa.host.deadline import Deadline
from jaxfa.host.journal import Journal
from jaxfa.host.sharing import side_by_side

POPULATIONS = 8  # in a pass
FEWEST_PASSES, MOST_LESSONS = 4, 12
SETTLED = 0.8  # the ratio of the variances of two passes, above which the control has stopped improving
UNEVEN = 0.5  # the spread of the replicas' log Z, beyond which their mean may rest on weights that none has met
ROW_WORK = 1000  # of a clone


class Replicas(NamedTuple):
    """The first axis of each is the replica."""

    log_z: np.ndarray
    means: np.ndarray  # of A, with the bias
    variances: np.ndarray
    log_probabilities: np.ndarray  # of each bin, with no bias

    @classmethod
    def of(cls, cloud: Cloud, s: float, bins: Bins) -> "Replicas":
        (populations, clones), totals = cloud.totals.shape, cloud.totals
        shares = np.nan_to_num(softmax(cloud.log_weights, axis=1))
        means, binned = np.sum(shares * totals, axis=1), np.full((populations, bins.number + 1), -np.inf)
        np.logaddexp.at(binned, (np.arange(populations)[:, None], bins.of(totals)), cloud.log_weights + s * totals)
        variances = np.sum(shares * (totals - means[:, None]) ** 2, axis=1)
        log_z = np.asarray(logsumexp(cloud.log_weights, axis=1))
        return cls(log_z - math.log(clones), means, variances, binned[:, :-1] - math.log(clones))

    def joined(self, *others: "Replicas | None") -> "Replicas":
        return self._make(map(np.concatenate, zip(*filter(None, others), self, strict=True)))

    @property
    def log_mean(self) -> float:
        return float(np.asarray(logsumexp(self.log_z))) - math.log(len(self.log_z))

    @property
    def is_uneven(self) -> bool:
        return not np.isfinite(self.log_z).all() or bool(self.log_z.std() > UNEVEN)


class Field(NamedTuple):
    s: float
    table: np.ndarray  # of the control
    clones: int  # in one population
    refinement: int = 1  # of the step of a diffusion's twin
    variances: np.ndarray = np.zeros(0)  # of the log weight, in each pass that learned
    is_learned: bool = False
    replicas: Replicas | None = None
    twins: Replicas | None = None  # with a longer step
    latest: Cloud | None = None  # the last few populations, without their configurations
    earlier: np.ndarray | None = None  # the table before, to go back to if a lesson has done harm
    passes: int = 0
    due: int = 0  # passes that must have measured before it is judged
    work: float = 0.0
    bound: float = -math.inf  # on log Z, from below

    @property
    def found(self) -> Replicas:
        assert self.replicas is not None
        return self.replicas

    def afresh(self, **changes: Any) -> "Field":
        return self._replace(replicas=None, twins=None, latest=None, **changes)


def _log_z(cloud: Cloud) -> float:
    """The median over its populations, which one large weight does not move."""
    return float(np.median(np.logaddexp.reduce(cloud.log_weights, axis=1))) - math.log(cloud.log_weights.shape[1])


@dataclasses.dataclass(frozen=True)
class Sampler:
    course: Course
    entropy: tuple[int, ...]  # with a field and the number of a pass, this fixes the random numbers
    places: list[Any]  # the device of each thread
    journal: Journal
    deadline: Deadline
    report: Callable[[str], None]
    has_twin: bool
    is_free: bool  # whether the clones are left to the run
    lessons: int | None  # passes that learn, unless that is left to the run
    bins: Bins = Bins()
    pool: np.ndarray | None = None  # configurations to start from, in place of the model's own
    gap: float = 0.0  # the time in which a clone from the pool forgets which one it was

    def _starts(self, count: int, seed: np.random.SeedSequence, refinement: int) -> np.ndarray:
        if self.pool is None:
            return np.asarray(first_configs(self.course.system, seed.generate_state(2), count))
        configs, course = (
            np.random.default_rng(seed).choice(self.pool, count),
            self.course._replace(knots=np.array([0, self.gap])),
        )
        return next(rows_of(course, 0.0, course.no_control, configs, POPULATIONS, seed, refinement)).moved.configs

    def _pass(
        self, field: Field, number: int, refinement: int, keeps_rows: bool = False
    ) -> tuple[Any, list[Row], float]:
        """The starts, the last row or all of them, and the work."""
        bits = np.array([field.s + 0.0]).view(np.uint32).tolist()
        first, second = np.random.SeedSequence([*self.entropy, *bits, number, refinement]).spawn(2)
        starts, rows, work = self._starts(POPULATIONS * field.clones, first, refinement), [], 0.0
        event = self.course.system.workload(self.course.form).event
        for row in rows_of(self.course, field.s, field.table, starts, POPULATIONS, second, refinement):
            rows, work = [*rows[: len(rows) * keeps_rows], row], work + np.sum(ROW_WORK + event * row.moved.events)
            self.report("")
        return starts, rows, float(work)

    def _lesson(self, field: Field) -> Field:
        is_needless = not field.table.size or field.s == 0 and not self.course.system.is_mortal
        if is_needless or self.lessons == 0 or self.deadline.is_half_over():
            return field._replace(is_learned=True, table=field.table * (not is_needless))
        self.report(f"s = {field.s:.4g}, learning")
        starts, rows, work = self._pass(field, field.passes, field.refinement, keeps_rows=True)
        lesson = learned(self.course, field.table, starts, rows)
        *_, before, now = np.r_[np.inf, variances := np.append(field.variances, lesson.variance)]
        latest = rows[-1].cloud._replace(configs=None)
        # The variance also rises while the clones find trajectories of greater weight, and then so does Z.
        is_finding = field.latest is None or _log_z(latest) > _log_z(field.latest) + UNEVEN
        has_settled = (now > SETTLED * before and not is_finding or now < (UNEVEN / 8) ** 2) and not self.lessons
        is_over = has_settled or len(variances) >= (self.lessons or MOST_LESSONS)
        table = field.earlier if has_settled and now > before / SETTLED else lesson.table
        changes = {"table": table, "variances": variances, "latest": latest, "earlier": field.table}
        return field._replace(**changes, is_learned=is_over, passes=field.passes + 1, work=field.work + 2 * work)

    def measured(self, field: Field, passes: int) -> Field:
        def one(number: int, device: Any, *_: Any) -> tuple[list[Cloud], float]:
            refinements = [RATIO * field.refinement] * self.has_twin + [field.refinement]
            with jax.default_device(device):
                both = [self._pass(field, field.passes + number, each) for each in refinements]
            return [rows[-1].cloud._replace(configs=None) for _, rows, _ in both], sum(each[2] for each in both)

        with side_by_side(one, [None] * passes, None, self.places, self.journal.cancel) as finished:
            for _, (clouds, work) in finished:
                found = [Replicas.of(cloud, field.s, self.bins) for cloud in clouds]
                twins = found[1].joined(field.twins) if self.has_twin else None
                changes = {"replicas": found[0].joined(field.replicas), "twins": twins}
                earlier = [field.latest] * (field.replicas is not None)
                changes["latest"] = jax.tree.map(
                    lambda *x: np.concatenate(x)[: FEWEST_PASSES * POPULATIONS], clouds[0], *earlier
                )
                field = field._replace(**changes, work=field.work + work)
        return field._replace(passes=field.passes + passes)

    def run(self, name: str, start: Field, judge: Callable[[Field], Field | bool], budget: float) -> Field:
        """Learn, and measure until the `judge` is content. It may also give a field with which to begin again.

        Replicas that are uneven get more clones. The `budget` of work limits that too.
        """

        def step(field: Field) -> Field | None:
            if not field.is_learned:
                return self._lesson(field)
            done = len(field.found.log_z) // POPULATIONS if field.replicas else 0
            self.report(f"s = {field.s:.4g}, {done * POPULATIONS} replicas")
            if done and self.deadline.left() < 0:
                return None
            # Looking only after each doubling keeps a run from stopping at an error that is small by chance.
            if done < max(FEWEST_PASSES, field.due) or done.bit_count() > 1:
                return self.measured(field, 2)
            if field.found.is_uneven:
                # Learning keeps all rows of a pass.
                fits = 4 * POPULATIONS * field.clones * len(field.table) * self.course.system.blank().size < 2**28
                if not (self.is_free and fits and field.work < 2 * budget):
                    return None
                return field.afresh(clones=4 * field.clones, is_learned=False, variances=np.zeros(0))
            if (verdict := judge(field)) is True or field.work > budget:
                return None
            return verdict or self.measured(field, 2)

        with np.errstate(all="ignore"):
            return self.journal.once(
                name, Field, lambda: self.journal.loop(f"{name}/passes", Field, lambda: start, step)
            )

    def taught(self, name: str, start: Field) -> Field:
        """With the learning alone."""

        def step(field: Field) -> Field | None:
            return None if field.is_learned else self._lesson(field)

        return self.journal.loop(name, Field, lambda: start, step)


def onward(field: Field, way: int, most: float) -> float:
    """The change in s, of this sign and at `most` so large, after which a tenth of the clones would still count."""
    assert field.latest is not None
    log_weights, totals = field.latest.log_weights.ravel(), field.latest.totals.ravel()
    log_weights, totals = (x[np.isfinite(log_weights)] for x in (log_weights, totals))
    totals = totals - softmax(log_weights) @ totals

    def share(change: float) -> float:
        total, first, second = (np.logaddexp.reduce(log_weights - n * way * change * totals) for n in range(3))
        return math.exp(2 * first - second - total)

    changes = min(most, 1e3 / (np.abs(totals).max() or 1e-300)) * np.geomspace(1, 1e-4, 128)
    return way * float(next((change for change in changes if share(change) >= 1 / 10), changes[-1]))


def following(fields: list[Field], s: float) -> Field:
    """A field beyond these, whose control begins on the line through the last two."""
    *_, before, last = [None, *fields]
    slope = 0 if before is None else (last.table - before.table) / (last.s - before.s)
    change = np.clip(s - last.s, *(np.array([-1, 1]) * abs(last.s - before.s))) if before else 0
    # log Z is convex in s, so it lies above its tangents.
    clouds = [(field.s, field.latest) for field in fields if field.latest]
    bounds = [_log_z(x) - (s - at) * np.sum(softmax(x.log_weights) * x.totals) for at, x in clouds]
    return Field(s, last.table + change * slope, last.clones, last.refinement, bound=max(bounds, default=-math.inf))
