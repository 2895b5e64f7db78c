"""Whether a method's angles fit the truth far better when they are read under another convention."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from offgrid_cli.model.spaces.space import Space, wrap
from offgrid_cli.scoring.matching import match
from offgrid_cli.types import Integers, Real

# A trial favours a convention if its error under it is below CLOSE_DEG, and FAR_BETTER times smaller than under the
# other. These and the shares below are judgements, between accusing a merely poor method and missing a convention.
FAR_BETTER = 4.0
CLOSE_DEG = 10.0
CHANCE_OF_GUESS = 0.1  # A wild guess favours a given convention about this often: 2 × CLOSE_DEG in 180°.
SIGNIFICANCE = 0.011  # This is just above CHANCE_OF_GUESS², so that two trials of two are enough.
# Over all points, this share of the trials must favour a convention, and this many times as many as favour ours.
LEAST_SHARE_OVERALL = 0.2
LEAST_MAJORITY = 5
LEAST_SHARE_AT_ONE_POINT = 0.8  # If one point is to decide alone, this share of its trials must favour the convention.
SIMPLER_WINS = 1.1  # To replace a simpler convention, another must have an error that is this many times smaller.
LEAST_ERROR_DEG = 1e-6  # It is added to each error, so that an exact answer has a logarithm.
LARGEST_SINE = 1.05  # Noise may push an estimated sine a little past 1.

Samples = Sequence[tuple[Real, Real]]
"""For each point of a study, a method's estimates and the truths. Both are trials × K × P, with directions alone."""


class Conversion(NamedTuple):
    """One way in which a convention differs from ours, and how to undo it."""

    description: str
    """Words for a message, such as "in radians"."""
    formula: str
    """What `undo` does, as text for the user, with {} for the value."""
    undo: Callable[[Real], Real]


def _arcsine(values: Real) -> Real:
    """Return the arcsine in degrees. A value that is too large to be a sine gives 180°, which is far from any truth."""
    return np.where(np.abs(values) <= LARGEST_SINE, np.degrees(np.arcsin(values.clip(-1, 1))), 180.0)


UNCHANGED = Conversion("", "{}", lambda x: x)
RADIANS = Conversion("in radians", "degrees({})", np.degrees)
SINES = (
    Conversion("sin θ, or the cosine of the angle from the axis", "degrees(arcsin({}))", _arcsine),
    Conversion("π sin θ, the phase step between sensors", "degrees(arcsin({} / π))", lambda x: _arcsine(x / np.pi)),
    Conversion("sin θ / 2, a spatial frequency", "degrees(arcsin(2 * {}))", lambda x: _arcsine(2 * x)),
)
OPPOSITE_SIGN = Conversion("of the opposite sign", "-{}", np.negative)
ON_A_LINE = (
    Conversion("measured from the array's axis", "90 - {}", lambda x: 90 - x),
    Conversion("measured from the array's axis, with the opposite sign", "{} - 90", lambda x: x - 90),
    Conversion("between 0° and 360°", "({} + 180) % 360 - 180", wrap),
)
TURNED_AROUND = Conversion("turned by 180°, as under the opposite sign of phase", "{} + 180", lambda x: x + 180)
COMPASS_BEARING = Conversion("measured clockwise from the y axis", "90 - {}", lambda x: 90 - x)
IN_A_PLANE = (
    TURNED_AROUND,
    COMPASS_BEARING,
    Conversion("measured from the y axis", "{} + 90", lambda x: x + 90),
    Conversion("measured from the negative y axis", "{} - 90", lambda x: x - 90),
    Conversion("measured clockwise from the negative x axis", "180 - {}", lambda x: 180 - x),
    Conversion("measured clockwise from the negative y axis", "270 - {}", lambda x: 270 - x),
)
OF_ELEVATION = (
    Conversion("with the elevation measured from the zenith", "90 - {}", lambda x: 90 - x),
    Conversion("with an elevation of the opposite sign", "-{}", np.negative),
)


class Convention(NamedTuple):
    """A way to give directions, described by how it differs from ours."""

    unit: Conversion
    angle: Conversion
    """For the only angle, or for the azimuth."""
    elevation: Conversion | None = None
    """None if there is only one angle."""
    is_swapped: bool = False
    """Whether the elevation comes first."""

    def to_ours(self, values: Real) -> Real:
        """Convert directions from this angle convention to offgrid's. The last axis holds each direction's angles."""
        degrees = self.unit.undo(values)
        if self.elevation is None:
            return self.angle.undo(degrees)
        azimuths, elevations = degrees[..., 0], degrees[..., 1]
        if self.is_swapped:
            azimuths, elevations = elevations, azimuths
        return np.stack([self.angle.undo(azimuths), self.elevation.undo(elevations)], axis=-1)

    @property
    def description(self) -> str:
        """How this angle convention differs from offgrid's, in words such as "in radians and of the opposite sign"."""
        differences = []
        for conversion in (self.unit, self.angle, self.elevation):
            if conversion is not None and conversion is not UNCHANGED:
                differences.append(conversion.description)
        if self.is_swapped:
            differences.append("with azimuth and elevation swapped")
        return " and ".join(differences)

    @property
    def formula(self) -> str:
        """The conversion to offgrid's angle convention as text for the user, such as "90 - degrees(x)".

        x stands for the angle that the user's method returns. With two angles, the method returns (x, y).
        """
        x_in_degrees = self.unit.formula.format("x")
        if self.elevation is None:
            return self.angle.formula.format(x_in_degrees)
        azimuth, elevation = x_in_degrees, self.unit.formula.format("y")
        if self.is_swapped:
            azimuth, elevation = elevation, azimuth
        return f"({self.angle.formula.format(azimuth)}, {self.elevation.formula.format(elevation)})"


def _conventions(space: Space) -> Iterator[Convention]:
    """Yield the common ways to state a direction of this kind, such as in radians or from the array's axis.

    The first convention is offgrid's own, and the simpler ones come before the others.
    """
    units = (UNCHANGED, RADIANS)
    signs = (UNCHANGED, OPPOSITE_SIGN)
    if space.axes == 2:
        azimuths = (*signs, TURNED_AROUND, COMPASS_BEARING)
        elevations = (UNCHANGED, *OF_ELEVATION)
        for is_swapped, elevation, azimuth, unit in product((False, True), elevations, azimuths, units):
            yield Convention(unit, azimuth, elevation, is_swapped)
    elif space.is_periodic:
        for angle, unit in product((*signs, *IN_A_PLANE), units):
            yield Convention(unit, angle)
    else:
        for angle, unit in product((*signs, *ON_A_LINE), units):
            yield Convention(unit, angle)
        for sine, sign in product(SINES, signs):
            yield Convention(sine, sign)


class Mismatch(NamedTuple):
    """The convention that a method seems to use in place of ours."""

    convention: Convention
    error_deg: float
    """The median error over the trials, as they were scored."""
    converted_error_deg: float
    """What that would be after conversion to our convention."""

    @property
    def advice(self) -> str:
        """A warning that a method seems to use another angle convention, with the formula that converts its angles.

        The text has no subject, because the caller puts the method's name in front of it.
        """
        returned = "x" if self.convention.elevation is None else "(x, y)"
        return (
            f"seems to use another convention: its angles fit the truth far better if they are "
            f"{self.convention.description}. Its median error would then be {self.converted_error_deg:.3g}°, not "
            f"{self.error_deg:.3g}°. Nothing was converted, so its scores say little. Make it give "
            f"{self.convention.formula} where it now gives {returned}, and run it again."
        )


def find_mismatch(samples: Samples, space: Space) -> Mismatch | None:
    """Find an angle convention, such as radians, under which a method's estimates fit the truth far better.

    Returns None if no convention is clearly better than offgrid's own. `samples` has the estimates and the truths for
    each point of the sweep (one combination of the swept values), both as trials × sources × angles. If several
    conventions are better, the one with the smallest geometric mean of the errors wins. But a simpler convention is
    kept if its error is nearly as small.
    """
    samples = [(estimates, truths) for estimates, truths in samples if len(estimates)]
    if not samples:
        return None
    ours, *others = _conventions(space)
    our_errors = _errors_to_nearest_source(samples, ours, space)
    best = None
    best_mean_error = np.inf
    for convention in others:
        errors = _errors_to_nearest_source(samples, convention, space)
        mean_error = float(np.exp(np.mean(np.log(np.concatenate(errors) + LEAST_ERROR_DEG))))
        if _is_favoured(errors, our_errors) and SIMPLER_WINS * mean_error < best_mean_error:
            best, best_mean_error = convention, mean_error
    if best is None:
        return None
    return Mismatch(best, _median_error(samples, ours, space), _median_error(samples, best, space))


def _errors_to_nearest_source(samples: Samples, convention: Convention, space: Space) -> list[Real]:
    """Return each trial's RMS error in degrees, after the estimates are converted from this angle convention.

    The list has an array for each point of the sweep (one combination of the swept values). Each estimate is compared
    with the source that is nearest to it, so a missed source does not count.
    """
    errors = []
    for estimates, truths in samples:
        converted = convention.to_ours(estimates)
        distances = space.distance(converted[:, :, None], truths[:, None])  # trials × estimates × sources
        errors.append(np.sqrt(np.mean(distances.min(axis=2) ** 2, axis=1)))
    return errors


def _is_favoured(errors: list[Real], our_errors: list[Real]) -> bool:
    """Return whether the trials show that another angle convention fits far better than offgrid's own.

    `errors` has each trial's error under the other convention, and `our_errors` under offgrid's. Both have an array for
    each point of the sweep (one combination of the swept values). The evidence may come from all points together. It
    may also come from a single point, because the other points may be too noisy to tell.
    """
    pairs = list(zip(errors, our_errors, strict=True))
    trials = np.array([len(ours) for _, ours in pairs])
    in_favour = np.array([_count_far_better(theirs, ours) for theirs, ours in pairs])
    against = np.array([_count_far_better(ours, theirs) for theirs, ours in pairs])

    is_common = in_favour.sum() >= max(LEAST_SHARE_OVERALL * trials.sum(), LEAST_MAJORITY * against.sum())
    if is_common and _probability_by_chance(in_favour.sum(), trials.sum()) < SIGNIFICANCE:
        return True

    # A single point must pass a far stricter test, which also allows for the number of points that could have passed.
    is_significant = _probability_by_chance(in_favour, trials) < SIGNIFICANCE**2 / len(trials)
    is_decisive = is_significant & (in_favour >= LEAST_SHARE_AT_ONE_POINT * trials)
    no_point_disagrees = (against < trials / 2).all()
    return bool(is_decisive.any() and no_point_disagrees)


def _count_far_better(errors: Real, other_errors: Real) -> int:
    """Count the trials whose error is small in itself, and also far smaller than their error in `other_errors`."""
    return int(np.sum((FAR_BETTER * errors < other_errors) & (errors < CLOSE_DEG)))


def _probability_by_chance(count: Integers, trials: Integers) -> Real:
    """Return the probability that at least `count` of `trials` random guesses would seem to fit a convention.

    Each guess does so with the probability CHANCE_OF_GUESS, so this is the upper tail of a binomial distribution.
    """
    return np.asarray(bdtrc(count - 1, trials, CHANCE_OF_GUESS))


def _median_error(samples: Samples, convention: Convention, space: Space) -> float:
    """Return the median over all trials of the RMS error in degrees, with the estimates read under this convention.

    Estimates are matched to sources one to one, as when a run is scored.
    """
    errors = []
    for estimates, truths in samples:
        matched = match(list(convention.to_ours(estimates)), truths, space)
        errors.append(np.sqrt(np.mean(space.distance(matched, truths) ** 2, axis=1)))
    return float(np.median(np.concatenate(errors)))
