"""Noticing that a user's own data do not follow our conventions, which would make every method seem to fail."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np

from offgrid_cli.model.trials import Trial
from offgrid_cli.types import Real

Mistake = Literal["sign", "radians", "unknown"]

# These are judgements, which trade false alarms against missed mistakes. Another convention is suggested if its beams
# receive this many times the power. A beam's power must differ from that of noise by so many standard deviations,
# which takes at least so many snapshots to judge.
LEAST_POWER_RATIO = 1.5
NOISE_DEVIATIONS = 5
FEWEST_SNAPSHOTS = 30


def find_mistake(trials: Iterable[Trial]) -> Mistake | None:
    """Return what seems to be wrong with the truth of these trials, or None if nothing does.

    The test is the power that beams towards the true angles receive. "sign" means that they receive far more with the
    other sign of the phase, and "radians" that they do if the angles are taken as radians. "unknown" means that they
    receive less than a beam in an average direction. Trials with sources that are not scored are left out.
    """
    powers, num_snapshots = [], 0
    for trial in trials:
        observation, truth = trial.observation, trial.locations
        if observation.num_sources > len(truth) or not observation.covariance.any():
            continue
        could_be_radians = np.abs(truth).max() <= 2 * np.pi and "plane wave" in observation.array.steering_structure
        in_radians = _beam_power(trial, np.degrees(truth)) if could_be_radians else 0.0
        powers.append((_beam_power(trial, truth), _beam_power(trial, truth, conjugate=True), in_radians))
        num_snapshots += observation.num_snapshots
    if num_snapshots < FEWEST_SNAPSHOTS:
        return None
    as_given, other_sign, in_radians = np.mean(powers, axis=0)
    margin = NOISE_DEVIATIONS / math.sqrt(num_snapshots)
    if max(other_sign, in_radians) > max(LEAST_POWER_RATIO * as_given, 1 + margin):
        return "radians" if in_radians > other_sign else "sign"
    return "unknown" if as_given < 1 - margin else None


def _beam_power(trial: Trial, locations: Real, conjugate: bool = False) -> float:
    """Return the mean power of the beams towards these locations, where white noise alone would give 1."""
    covariance = trial.observation.covariance.conj() if conjugate else trial.observation.covariance
    steering = trial.observation.array.normalised_steering(locations)
    powers = np.sum(steering.conj() * (covariance @ steering), axis=0).real
    return float(powers.mean() / covariance.trace().real)
