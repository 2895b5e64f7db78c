"""A scenario's faults as unknown parameters, for the bound that matches the scenario.

An estimator is taken to know which faults there are and how they are simulated, but none of their values. Of random
errors it also knows the standard deviation, and their bound is taken where all of them are zero.
"""

import math

import numpy as np

from offgrid_cli.model.arrays import Array
from offgrid_cli.model.simulation.impairments import Impairments, coupling_matrix, coupling_pattern
from offgrid_cli.model.simulation.matched_bound import (
    Derivatives,
    Model,
    by_each_noise_power,
    by_each_row,
    by_noise,
    by_steering,
)
from offgrid_cli.model.simulation.noise import Noise
from offgrid_cli.model.simulation.scenario import Scenario
from offgrid_cli.types import Complex, Real

POSITION_STEP = 1e-5  # wavelengths, for a central difference whose error is then below 1e-9


def faulty_model(scenario: Scenario, array: Array, locations: Real, source_covariance: Complex) -> Model:
    """Return the true model of a scenario at the frequency of `array`, with its derivatives by the faults."""
    impairments = scenario.impairments
    gains = impairments.given_gains(array.size)[:, None]
    mixing = gains * np.eye(array.size)
    if impairments.coupling:
        mixing = gains * coupling_matrix(array, impairments.coupling, impairments.coupling_phase_deg)
    ideal = array.steering(locations)
    steering = mixing @ ideal
    weighted = steering @ source_covariance

    faults = _gains_and_phases(impairments, steering, weighted)
    if impairments.coupling:
        change = gains * (coupling_pattern(array) @ ideal)
        faults.append(by_steering(np.array([change, 1j * change]), weighted))
    if impairments.position_std:
        # The errors are given in the shortest wavelength.
        frequency_ratio = array.smallest_gap / scenario.array.smallest_gap
        faults += _positions(array, locations, mixing * frequency_ratio, weighted, impairments.position_std)
    noise_covariance = scenario.noise_power * scenario.noise.covariance(scenario.array)
    faults += _noise_faults(scenario.noise, scenario.array, noise_covariance)
    return Model(steering, mixing @ array.steering_derivative(locations), source_covariance, noise_covariance, faults)


def _gains_and_phases(impairments: Impairments, steering: Complex, weighted: Complex) -> list[Derivatives]:
    """Return the derivatives by the sensors' gains and phases. Given values are unknown, and have no prior."""
    gain_std = math.inf if impairments.has_given_gains else impairments.gain_std
    phase_std = math.inf if impairments.has_given_phases else math.radians(impairments.phase_std_deg)
    faults = []
    if gain_std:
        faults.append(by_each_row(steering, weighted, gain_std))
    if phase_std:
        faults.append(by_each_row(1j * steering, weighted, phase_std))
    return faults


def _positions(array: Array, locations: Real, mixing: Complex, weighted: Complex, std: float) -> list[Derivatives]:
    """Return the derivatives by each sensor's position, along each axis on which it has an error."""
    points = array.coordinates

    def slope(offsets: Real) -> Complex:
        """Return the derivative of the ideal steering vectors as the sensors move by `offsets`."""
        ahead = array.response.steering(points + POSITION_STEP * offsets, locations)
        behind = array.response.steering(points - POSITION_STEP * offsets, locations)
        return (ahead - behind) / (2 * POSITION_STEP)

    axes = np.eye(points.shape[1])
    faults = []
    for axis in axes[1:] if array.is_line else axes:  # The sensors of a line stay on it, along y.
        if "plane wave" in array.steering_structure:  # Each sensor changes only its own response, so all move at once.
            left, right, _ = by_each_row(slope(axis), weighted)
            faults.append(Derivatives(left @ mixing.T, right, std))
        else:
            changes = [mixing @ slope(np.outer(sensor, axis)) for sensor in np.eye(len(points))]
            faults.append(by_steering(np.array(changes), weighted, std))
    return faults


def _noise_faults(noise: Noise, array: Array, covariance: Real) -> list[Derivatives]:
    """Return the derivatives by the sensors' unequal noise powers, and by the logarithm of the noise's correlation."""
    faults = []
    if not noise.has_equal_powers:
        faults.append(by_each_noise_power(covariance))
    if noise.correlation:
        faults.append(by_noise(covariance * array.distances / array.smallest_gap))
    return faults
