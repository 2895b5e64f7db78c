"""Imperfect scenarios, and their matched bound from a numerical Fisher matrix that shares no code with the package."""

import numpy as np

from offgrid_cli.study.plan import load_trials
from tests.shared.scores import errors_of

ARRAYS = {
    "line": {"M": 8},
    "circle": {"type": "uca", "M": 9},
    "rectangle": {"type": "ura", "shape": [4, 4]},
    "line of 64": {"M": 64},
}
SIZES = {"line": 8, "circle": 9, "rectangle": 16, "line of 64": 64}
UNEQUAL_POWERS = [10, 2, 0.5, 8, 0.2, 1, 20, 0.3]


def _sources(array, kind):
    """The sources and the SNR. A pair is about three quarters of a beamwidth apart if weak, and a third if close."""
    if array == "circle":
        drawn = {"K": 2, "range": [0, 360], "min_separation": 40}
        weak, close = {"doas": [100, 124], "shift": 30}, {"doas": [100, 110], "shift": 30}
    elif array == "rectangle":
        drawn = {"K": 2, "elevation_range": [30, 75], "min_separation": 35}
        weak, close = {"doas": [100, 112], "elevations": [50, 74]}, {"doas": [100, 105], "elevations": [50, 60]}
    else:
        drawn = {"K": 2, "range": [-60, 60], "min_separation": 20}
        weak, close = {"doas": [-6, 6], "shift": 30}, {"doas": [-2.5, 2.5], "shift": 30}
    return {
        "separated": {"sources": drawn},
        "at -4 dB": {"sources": drawn, "snr_db": -4},
        "5 snapshots": {"sources": drawn, "snapshots": 5},
        "weak": {"sources": weak | {"jitter": 2, "powers_db": [0, -20]}, "snr_db": 20},
        "close": {"sources": close | {"jitter": 0.25}, "snr_db": 15},
        "correlated": {"sources": drawn | {"correlation": 0.9, "correlation_phase_deg": 60}},
        "coherent": {"sources": drawn | {"correlation": 1, "correlation_phase_deg": 60}},
    }[kind]


def noise_from_a_sector(scene, rng):
    """Half of the noise's power comes from a sector 40° wide."""
    angles = rng.uniform(-50, 50) + np.linspace(-20, 20, 15)
    steering = scene.array.steering(*((angles, 40) if scene.array.space.axes == 2 else (angles,)))
    waves = rng.standard_normal((15, 2 * scene.num_snapshots)).view(complex) / np.sqrt(30)
    return scene.signal + np.sqrt(0.5) * (scene.noise + np.sqrt(scene.noise_power) * steering @ waves)


def _fault(size, name):
    return {
        "gains and phases": {"impairments": {"gain_std": 0.05, "phase_std_deg": 5}},
        "coupling": {"impairments": {"coupling": 0.2, "coupling_phase_deg": 60}},
        "unequal noise": {"noise": {"powers": (UNEQUAL_POWERS * 8)[:size]}},
        "correlated noise": {"noise": {"correlation": 0.7}},
        "student-t": {"noise": {"distribution": "student-t", "dof": 3}},
        "contaminated": {"noise": {"distribution": "contaminated", "share": 0.05, "scale": 10}},
        "alpha-stable": {"noise": {"distribution": "alpha-stable", "alpha": 1.2}},
        "positions": {"impairments": {"position_std": 0.02}},
        "dead sensor": {"impairments": {"gains": [1, 1, 0] + [1] * (size - 3)}},
        "sector": {"simulator": {"function": noise_from_a_sector}},
        "one bit": {"quantizer": {"bits": 1}},
    }[name]


def imperfect(array, sources, *faults):
    scenario = {"array": ARRAYS[array], "snapshots": 100, "snr_db": 10} | _sources(array, sources)
    for fault in faults:
        for section, values in _fault(SIZES[array], fault).items():
            scenario[section] = scenario.get(section, {}) | values
    return scenario


def over_matched(name, scenario, count, **options):
    """The RMS of each trial's error over its own matched bound, for at most 500 trials."""
    bounds = load_trials(scenario)[1].bounds(count)
    squares = np.mean(errors_of(name, scenario, count, **options) ** 2, axis=1)
    return float(np.sqrt(np.mean(squares / np.square(bounds.matched_per_trial_deg or bounds.rmse_deg["matched"]))))


def random_imperfect_scenario(rng):
    """Fixed sources on random positions, in one angle or two, with a random choice of faults."""
    size, count, dimensions = int(rng.integers(6, 10)), int(rng.integers(1, 4)), int(rng.integers(1, 4))
    positions = 0.4 * np.arange(size) + rng.uniform(0, 0.2, size)
    if dimensions > 1:
        positions = rng.uniform(0, 1.5, (size, dimensions))
    sources = {"doas": (np.array([-40, 5, 38]) + rng.uniform(-9, 9, 3))[:count].tolist()}
    sources["powers_db"] = rng.uniform(-10, 3, count).tolist()
    if dimensions == 3:
        sources["elevations"] = rng.uniform(-50, 50, count).tolist()
    if count > 1 and rng.random() < 0.4:
        sources |= {"correlation": rng.uniform(0.3, 0.9), "correlation_phase_deg": rng.uniform(0, 180)}
    faults = [
        ("impairments", {"gain_std": rng.uniform(0.02, 0.2)}),
        ("impairments", {"phase_std_deg": rng.uniform(1, 10)}),
        ("impairments", {"position_std": rng.uniform(0.005, 0.05)}),
        ("impairments", {"coupling": rng.uniform(0.05, 0.3), "coupling_phase_deg": rng.uniform(-180, 180)}),
        ("noise", {"powers": rng.uniform(0.2, 5, size).tolist()}),
        ("noise", {"correlation": rng.uniform(0.2, 0.9)}),
    ]
    scenario = {"array": {"positions": positions.tolist()}, "sources": sources, "impairments": {}, "noise": {}}
    for index in rng.permutation(len(faults))[: rng.integers(1, 5)]:
        section, values = faults[index]
        scenario[section] |= values
    return scenario | {"snr_db": rng.uniform(-5, 25), "snapshots": int(rng.integers(20, 500))}


def numerical_matched_bound(scenario, response, frequency_ratios=(1.0,), step=1e-5):
    """The RMSE from central differences of the covariance. `response(positions, angles)` gives the steering vectors."""
    positions, sources = np.array(scenario["array"]["positions"]), scenario["sources"]
    impairments, noise = scenario.get("impairments", {}), scenario.get("noise", {})
    size, count = len(positions), len(sources["doas"])
    gaps = np.linalg.norm(positions.reshape(size, 1, -1) - positions.reshape(size, -1), axis=2)
    least_gap = gaps[gaps > 0].min()
    amplitudes = 10 ** (np.array(sources.get("powers_db", [0] * count)) / 20)
    amplitudes = amplitudes * np.exp(1j * np.radians(sources.get("correlation_phase_deg", 0)) * np.arange(count))
    rho = sources.get("correlation", 0)
    S = (rho + (1 - rho) * np.eye(count)) * np.outer(amplitudes, amplitudes.conj())
    noise_powers = np.array(noise.get("powers", np.ones(size)))

    # For each group of parameters: its true values, and its prior's standard deviation, which is 0 if it is known.
    bins = len(frequency_ratios)
    groups = {
        "angles": (np.array([sources["doas"], *([sources["elevations"]] if "elevations" in sources else [])]), np.inf),
        "sources": (np.tile(S.real + S.imag if rho else np.diag(S.real), (bins, 1, 1)), np.inf),
        "noise scale": (np.full(bins, 10 ** (-scenario["snr_db"] / 10) / noise_powers.mean()), np.inf),
        "noise powers": (noise_powers[1:], np.inf if "powers" in noise else 0),
        "correlation": (np.array([noise.get("correlation", 0)]), np.inf if "correlation" in noise else 0),
        "gains": (np.ones(size), impairments.get("gain_std", 0)),
        "phases": (np.zeros(size), impairments.get("phase_std_deg", 0)),
        "offsets": (np.zeros(positions.shape), impairments.get("position_std", 0)),
        "coupling": (
            np.array([impairments.get("coupling", 0), impairments.get("coupling_phase_deg", 0)]),
            np.inf if "coupling" in impairments else 0,
        ),
    }

    def covariance(values, f):
        ratio, angles, square = frequency_ratios[f], values["angles"], values["sources"][f]
        lags = np.radians(values["coupling"][1]) - 2 * np.pi * ratio * (gaps - least_gap)
        coupling = np.where(gaps > 0, values["coupling"][0] * least_gap / (gaps + np.eye(size)) * np.exp(1j * lags), 1)
        A = response(ratio * (positions + values["offsets"]), angles.T if len(angles) == 2 else angles[0])
        A = (values["gains"] * np.exp(1j * np.radians(values["phases"])))[:, None] * (coupling @ A)
        S = (square + square.T) / 2 + 0.5j * (square - square.T) if rho else np.diag(square[0])
        deviations = np.sqrt(values["noise scale"][f] * np.r_[noise_powers[0], values["noise powers"]])
        return A @ S @ A.conj().T + np.outer(deviations, deviations) * values["correlation"][0] ** (gaps / least_gap)

    truth = {name: values.astype(float) for name, (values, _) in groups.items()}
    unknowns = [(name, index) for name, (values, std) in groups.items() if std for index in range(values.size)]

    def moved(name, index, change):
        values = truth[name].copy()
        values.flat[index] += change * (values.flat[index] if name == "noise scale" else 1)
        return truth | {name: values}

    fisher = np.diag([groups[name][1] ** -2.0 for name, _ in unknowns])
    for f in range(bins):
        inverse = np.linalg.inv(covariance(truth, f))
        changes = [covariance(moved(*one, step), f) - covariance(moved(*one, -step), f) for one in unknowns]
        slopes = inverse @ np.array(changes) / (2 * step)
        fisher += scenario["snapshots"] * np.einsum("imn,jnm->ij", slopes, slopes).real
    variances = np.diag(np.linalg.inv(fisher))[: truth["angles"].size].reshape(-1, count).copy()
    if len(variances) == 2:
        variances[0] *= np.cos(np.radians(sources["elevations"])) ** 2
    return np.sqrt(variances.sum(axis=0).mean())
