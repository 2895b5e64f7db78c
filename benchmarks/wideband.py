"""Bands: accuracy against the bound, against pyroomacoustics, and against the thresholds of Pan and others' study."""

import warnings

import numpy as np

from benchmarks.common import duration, report, side_by_side, timed
from benchmarks.two_angles import from_snapshots
from offgrid_cli import OffgridWarning, estimate
from offgrid_cli.scoring.matching import match
from tests.shared.pyroom import PEERS, locator
from tests.shared.scenarios import CIRCLE, LINE
from tests.shared.scores import errors_of, rmse_over_bound, trials_of

# Pan, Scheibler, Bezzam, Dokmanić and Vetterli, "FRIDA: FRI-Based DOA Estimation for Arbitrary Array Layouts".
# Each method's band and bins, and its mean absolute errors in the authors' stored results.
THEIR_SNRS = (-24, -22, -20, -15, -10)
STUDY = {
    "MUSIC": ([2500, 4500], 20, (49.6, 18.3, 2.20, 1.47, 1.33)),
    "SRP": ([2500, 4500], 20, (75.1, 62.2, 27.9, 1.98, 1.69)),
    "CSSM": ([2500, 4500], 10, (86.2, 84.7, 77.0, 28.3, 12.4)),
    "WAVES": ([3000, 4000], 10, (87.5, 81.3, 62.8, 11.6, 6.62)),
    "TOPS": ([100, 5000], 60, (89.4, 83.9, 69.6, 4.94, 1.97)),
}
THRESHOLD_DEG, THRESHOLD_TRIALS = 15.0, 200


def triangle(band: list[float], snr_db: float) -> dict:
    """Their array has eight microphones on each side of a triangle."""
    side = -0.0866 + 1j * np.array([-0.1, -0.06, -0.02, -0.004, 0.004, 0.02, 0.06, 0.1])
    places = np.outer(np.exp(2j * np.pi * np.arange(3) / 3), side).ravel()
    return {
        "array": {"positions": np.column_stack([places.real, places.imag]).round(5).tolist()},
        "sources": {"K": 1, "range": [0, 360]},
        "wideband": {"band": band},
        "grid": {"N": 720},
        "snapshots": 256,
        "snr_db": snr_db,
    }


def threshold(snrs: tuple[float, ...], errors: tuple[float, ...]) -> float:
    """The SNR at which the error falls through THRESHOLD_DEG."""
    return float(np.interp(-np.log(THRESHOLD_DEG), -np.log(errors), snrs))


def thresholds() -> None:
    print(f"The SNR at which the mean absolute error is {THRESHOLD_DEG:g}°, less the published one, in dB")
    for peer, (band, bins, published) in STUDY.items():
        (name, options), snrs, errors = PEERS[peer], [], []
        while not errors or errors[-1] > THRESHOLD_DEG:
            snrs.append(-26 + 2 * len(snrs))
            study = triangle(band, snrs[-1]) | {"sampling": "snapshots" if name == "srp-phat" else "covariance"}
            errors.append(errors_of(name, study, THRESHOLD_TRIALS, bins=bins, **options).mean())
        ours, theirs = threshold(snrs[-2:], errors[-2:]), threshold(THEIR_SNRS, published)
        report(name, ours - theirs, at_most=2, note=f"{ours:.1f} against {theirs:.1f}")


def against_the_peer() -> None:
    for title, study in (("their triangle", triangle([2500, 3700], -5)), ("a circle", CIRCLE | {"snr_db": 10})):
        print(f"Faster than pyroomacoustics, on {title}; and both median errors")
        trials = trials_of(study, 8)
        for peer, (name, options) in PEERS.items():
            first = trials[0].observation
            space = first.array.space
            ours, theirs = side_by_side(from_snapshots(name, first, **options), timed(locator(peer, first)), rounds=3)
            errors = [
                [
                    space.distance(match([found[:, None]], truth[None, :, None], space), truth[:, None]).max()
                    for found in (estimate(observation, name, **options).doas_deg, locator(peer, observation)()[0])
                ]
                for observation, truth in trials
            ]
            medians = "{:.2f}° against {:.2f}°".format(*np.median(errors, axis=0))
            report(peer, theirs / ours, at_least=3, note=f"{duration(ours)} against {duration(theirs)}; {medians}")


def main() -> None:
    warnings.simplefilter("ignore", OffgridWarning)
    print("sparse-ml: RMSE over the bound, the worst of 1 to 3 sources at -5, 5 and 25 dB (400 trials each)")
    for title, study in (("a line", LINE), ("a circle", CIRCLE)):
        ratios = [
            rmse_over_bound(
                "sparse-ml", study | {"sources": {"doas": study["sources"]["doas"][:count]}, "snr_db": snr}, 400
            )
            for count in (1, 2, 3)
            for snr in (-5, 5, 25)
        ]
        report(title, max(ratios), at_most=1.1)
    against_the_peer()
    thresholds()
