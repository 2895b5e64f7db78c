"""Telling the eigenvalues of signals from those of white noise, in a sample covariance."""

import math

from offgrid_cli.types import Real

# The margin above the edge of the noise eigenvalues, in the units of the Tracy-Widom distribution. Complex noise
# passes it less than once in 1,000 cases. A wider margin would miss more weak sources.
TRACY_WIDOM_MARGIN = 1.5
# An estimated noise power is raised by this many of its standard errors before an eigenvalue is compared with it.
NOISE_STANDARD_ERRORS = 2
# In data without noise, eigenvalues below this share of the largest are rounding errors.
ROUNDING_SHARE = 1e-13


def noise_edge(size: int, snapshots: float) -> float:
    """Return a value that the largest sample eigenvalue of white noise of power 1 seldom exceeds, on `size` sensors.

    For M sensors and T snapshots, that eigenvalue lies near (√M + √T)² / T. It varies about this by Tracy and Widom's
    distribution, on a scale of (√M + √T) (1/√M + 1/√T)^⅓ / T.
    """
    root_sum = math.sqrt(size) + math.sqrt(snapshots)
    margin = TRACY_WIDOM_MARGIN * root_sum * math.cbrt(size**-0.5 + snapshots**-0.5)
    return (root_sum**2 + margin) / snapshots


def estimate_noise_power(eigenvalues: Real, count: int, snapshots: float) -> float:
    """Estimate the noise power from a sample covariance's ascending eigenvalues, leaving out the `count` largest.

    The largest eigenvalues absorb the noise of about `count` of the T snapshots. So the mean of the other eigenvalues
    is too low, and is multiplied by T / (T − count) to correct that.
    """
    mean = max(float(eigenvalues[: len(eigenvalues) - count].mean()), 0.0)
    return mean * snapshots / max(snapshots - count, 1e-9)  # The floor keeps the divisor positive.


def count_above_noise(eigenvalues: Real, snapshots: float) -> int:
    """Count the eigenvalues of a sample covariance that are too large to come from white noise.

    `eigenvalues` must ascend. They are tested from the largest down, each against the noise power that is estimated
    from the smaller ones. The count stops at the first eigenvalue that noise can explain.
    """
    size = len(eigenvalues)
    count = 0
    # At most min(size, snapshots) eigenvalues are nonzero, and one of them must be left to show the noise power.
    while count < min(size, snapshots) - 1:
        noise_power = max(estimate_noise_power(eigenvalues, count + 1, snapshots), ROUNDING_SHARE * eigenvalues[-1])
        noise_samples = snapshots * (size - count - 1)
        # The noise power is only an estimate, so the threshold is raised by a few of its standard errors.
        allowance = 1 + NOISE_STANDARD_ERRORS / math.sqrt(noise_samples)
        if eigenvalues[-1 - count] <= noise_power * noise_edge(size - count, snapshots) * allowance:
            break
        count += 1
    return count
