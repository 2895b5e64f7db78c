"""Whether a method's angles fit the truth far better when they are read under another convention."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from offgrid_cli.model.spaces.space import Space, wrap
from offgrid_cli.scoring.matching import match
from offgrid_cli.types import Integers, Real

# A trial favours one reading if its error is this many times smaller than under the other, and is small in itself.
FAR_BETTER, CLOSE_DEG = 4.0, 10.0
CHANCE = 0.1  # that a wild guess favours a given convention: about 2 × CLOSE_DEG in 180°
SIGNIFICANCE = 0.011  # so that two trials of two are enough
LEAST_SHARE, MAJORITY = 0.2, 5  # of all the trials; and over the trials that favour the angles as they are
NEARLY_ALL = 0.8  # of one point's trials
SIMPLER_WINS = 1.1  # A later convention must have an error this many times smaller than an earlier one.
LARGEST_SINE = 1.05  # Noise may push an estimated sine a little past 1.

Samples = Sequence[tuple[Real, Real]]


class Step(NamedTuple):
    """One way in which a convention differs from ours."""

    description: str
    formula: str
    """What undoes it, with {} for the value."""
    undo: Callable[[Real], Real]


def _arcsine(values: Real) -> Real:
    return np.where(np.abs(values) <= LARGEST_SINE, np.degrees(np.arcsin(values.clip(-1, 1))), 180.0)


SAME = Step("", "{}", lambda x: x)
RADIANS = Step("in radians", "degrees({})", np.degrees)
SINES = (
    Step("sin θ, or the cosine of the angle from the axis", "degrees(arcsin({}))", _arcsine),
    Step("π sin θ, the phase step between sensors", "degrees(arcsin({} / π))", lambda x: _arcsine(x / np.pi)),
    Step("sin θ / 2, a spatial frequency", "degrees(arcsin(2 * {}))", lambda x: _arcsine(2 * x)),
)
OPPOSITE_SIGN = Step("of the opposite sign", "-{}", np.negative)
ON_A_LINE = (
    Step("measured from the array's axis", "90 - {}", lambda x: 90 - x),
    Step("measured from the array's axis, with the opposite sign", "{} - 90", lambda x: x - 90),
    Step("between 0° and 360°", "({} + 180) % 360 - 180", wrap),
)
IN_A_PLANE = (
    Step("turned by 180°, as under the opposite sign of phase", "{} + 180", lambda x: x + 180),
    Step("measured clockwise from the y axis", "90 - {}", lambda x: 90 - x),
    Step("measured from the y axis", "{} + 90", lambda x: x + 90),
    Step("measured from the negative y axis", "{} - 90", lambda x: x - 90),
    Step("measured clockwise from the negative x axis", "180 - {}", lambda x: 180 - x),
    Step("measured clockwise from the negative y axis", "270 - {}", lambda x: 270 - x),
)
OF_ELEVATION = (
    Step("with the elevation measured from the zenith", "90 - {}", lambda x: 90 - x),
    Step("with an elevation of the opposite sign", "-{}", np.negative),
)


class Convention(NamedTuple):
    unit: Step
    angle: Step
    elevation: Step | None = None
    is_swapped: bool = False
    """Whether the elevation comes first."""

    def to_ours(self, values: Real) -> Real:
        values = self.unit.undo(values)
        if self.elevation is None:
            return self.angle.undo(values)
        azimuths, elevations = np.moveaxis(values[..., ::-1] if self.is_swapped else values, -1, 0)
        return np.stack([self.angle.undo(azimuths), self.elevation.undo(elevations)], axis=-1)

    @property
    def description(self) -> str:
        parts = [step.description for step in (self.unit, self.angle, self.elevation or SAME) if step is not SAME]
        return " and ".join([*parts, "with azimuth and elevation swapped"] if self.is_swapped else parts)

    @property
    def formula(self) -> str:
        """Of what the method returns now: x, or (x, y) in two angles."""
        if self.elevation is None:
            return self.angle.formula.format(self.unit.formula.format("x"))
        azimuth, elevation = (self.unit.formula.format(name) for name in ("yx" if self.is_swapped else "xy"))
        return f"({self.angle.formula.format(azimuth)}, {self.elevation.formula.format(elevation)})"


def _conventions(space: Space) -> Iterator[Convention]:
    """The simpler ones first. The very first is ours."""
    if space.axes == 2:
        angles, elevations = (SAME, OPPOSITE_SIGN, *IN_A_PLANE[:2]), (SAME, *OF_ELEVATION)
        for is_swapped, elevation, angle, unit in product((False, True), elevations, angles, (SAME, RADIANS)):
            yield Convention(unit, angle, elevation, is_swapped)
        return
    for angle, unit in product(
        (SAME, OPPOSITE_SIGN, *(IN_A_PLANE if space.is_periodic else ON_A_LINE)), (SAME, RADIANS)
    ):
        yield Convention(unit, angle)
    if not space.is_periodic:
        yield from (Convention(unit, angle) for unit, angle in product(SINES, (SAME, OPPOSITE_SIGN)))


class Mismatch(NamedTuple):
    convention: Convention
    error_deg: float
    """The median over the trials, as they were scored."""
    converted_error_deg: float

    @property
    def advice(self) -> str:
        """A sentence that follows the method's name."""
        now = "x" if self.convention.elevation is None else "(x, y)"
        return (
            f"seems to use another convention: its angles fit the truth far better if they are "
            f"{self.convention.description}. Its median error would then be {self.converted_error_deg:.3g}°, not "
            f"{self.error_deg:.3g}°. Nothing was converted, so its scores say little. Make it give "
            f"{self.convention.formula} where it now gives {now}, and run it again."
        )


def find_mismatch(samples: Samples, space: Space) -> Mismatch | None:
    """The convention under which most trials are far closer to the truth, if there is one.

    Each sample is a pair of estimates and truths, with a row of K directions for each trial.
    """
    samples = [(estimates, truths) for estimates, truths in samples if len(estimates)]
    if not samples:
        return None
    ours, *others = _conventions(space)
    plain = _errors(samples, ours, space)
    best, best_score = None, np.inf
    for convention in others:
        errors = _errors(samples, convention, space)
        score = float(np.exp(np.mean(np.log(np.concatenate(errors) + 1e-6))))
        if _is_favoured(errors, plain) and SIMPLER_WINS * score < best_score:
            best, best_score = convention, score
    if best is None:
        return None
    return Mismatch(best, _median_error(samples, ours, space), _median_error(samples, best, space))


def _errors(samples: Samples, convention: Convention, space: Space) -> list[Real]:
    """For each trial, the RMS distance from its angles to the nearest sources. A missed source does not count."""
    errors = []
    for estimates, truths in samples:
        distances = space.distance(convention.to_ours(estimates)[:, :, None], truths[:, None]).min(axis=2)
        errors.append(np.sqrt(np.mean(distances**2, axis=1)))
    return errors


def _is_favoured(errors: list[Real], plain: list[Real]) -> bool:
    """By the trials of all the points together; or by one point, if the others are too noisy to tell."""
    trials = np.array([len(each) for each in plain])
    in_favour = np.array([_count_far_better(*pair) for pair in zip(errors, plain, strict=True)])
    against = np.array([_count_far_better(*pair) for pair in zip(plain, errors, strict=True)])
    is_common = in_favour.sum() >= max(LEAST_SHARE * trials.sum(), MAJORITY * against.sum())
    if is_common and _by_chance(in_favour.sum(), trials.sum()) < SIGNIFICANCE:
        return True
    is_clear = (in_favour >= NEARLY_ALL * trials) & (_by_chance(in_favour, trials) < SIGNIFICANCE**2 / len(trials))
    return bool(is_clear.any() and (against < trials / 2).all())


def _count_far_better(errors: Real, others: Real) -> int:
    return int(np.sum((FAR_BETTER * errors < others) & (errors < CLOSE_DEG)))


def _by_chance(count: Integers, trials: Integers) -> Real:
    """The probability that so many wild guesses, or more, favour a convention."""
    return np.asarray(bdtrc(count - 1, trials, CHANCE))


def _median_error(samples: Samples, convention: Convention, space: Space) -> float:
    """As the run would score it."""
    errors = []
    for estimates, truths in samples:
        distances = space.distance(match(list(convention.to_ours(estimates)), truths, space), truths)
        errors.append(np.sqrt(np.mean(distances**2, axis=1)))
    return float(np.median(np.concatenate(errors)))
