"""What a release offers and gives, as plain data. It uses the public names alone, so that any release can run it:

git worktree add ../release COMMIT
PYTHONPATH=../release python tests/promises/record.py > tests/data/released/COMMIT.json

A method that is new, or has a new revision, gets a record of its own until the next release:

python tests/promises/record.py NAME > tests/data/revised/NAME.json
"""

import dataclasses
import enum
import hashlib
import inspect
import json
import re
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np
import soundfile
from click.testing import CliRunner
from scipy.io import loadmat

import offgrid_cli as og
from offgrid_cli.cli import main

PAPER = {"array": {"M": 8}, "sources": {"doas": [13.222, 28.6022]}, "snapshots": 100}
SKY = {
    "array": {"type": "ura", "shape": [3, 3]},
    "sources": {"doas": [31, 152], "elevations": [43, 28]},
    "snr_db": 10,
    "grid": {"N": 36},
}
BAND = {
    "array": {"M": 6, "spacing": 0.04},
    "sources": {"doas": [-21.3, 25.4]},
    "wideband": {"band": [3000, 4000], "frame": 64},
    "snapshots": 40,
    "snr_db": 10,
    "grid": {"N": 120},
}
SCENARIOS = {
    "paper": PAPER,
    "low": PAPER | {"snr_db": -8, "seed": 7},
    "few snapshots": {"array": {"M": 10}, "sources": {"doas": [-40, 5, 31]}, "snapshots": 6, "snr_db": 15},
    "weak": PAPER | {"sources": {"doas": [-20, 35], "powers_db": [0, -12], "jitter": 1}, "snr_db": 15},
    "correlated": PAPER | {"sources": {"doas": [-9, 21], "correlation": 0.6, "correlation_phase_deg": 50}},
    "nested": {"array": {"type": "nested", "M": 5}, "sources": {"K": 6, "separation": 20}, "snapshots": 400},
    "circle": {"array": {"type": "uca", "M": 7}, "sources": {"K": 2, "range": [0, 360], "min_separation": 50}},
    "narrow span": {"array": {"M": 5, "spacing": 0.9}, "sources": {"doas": [12]}, "grid": {"N": 60, "span": [-30, 30]}},
    "two angles": SKY,
    "band": BAND,
    "band in two angles": SKY | {"wideband": {"band": [2000, 2200]}, "snapshots": 30},
}
ONLY_SIMULATED = {
    "impaired": PAPER | {"impairments": {"gain_std": 0.1, "phase_std_deg": 5, "position_std": 0.02, "coupling": 0.1}},
    "fixed faults": PAPER | {"impairments": {"phase_std_deg": 5, "fixed": True}},
    "coloured": {"array": {"type": "mra", "M": 4}, "sources": {"doas": [3]}, "noise": {"correlation": 0.5}},
    "uneven": {"array": {"positions": [0, 0.4, 1.1]}, "sources": {"doas": [3]}, "noise": {"powers": [1, 2, 3]}},
    "qpsk": PAPER | {"sources": {"K": 3, "range": [-60, 60], "waveform": "qpsk", "correlation": 0.3}},
    "constant": {"array": {"type": "coprime", "M": 6}, "sources": {"doas": [1], "waveform": "constant-modulus"}},
    "plane": {
        "array": {"positions": [[0, 0], [0.4, 0.1], [0.1, 0.45]]},
        "sources": {"doas": [200]},
        "impairments": {"position_std": 0.01},
    },
    "large": {"array": {"M": 300}, "sources": {"doas": [-5, 50], "jitter": 2}, "snapshots": 3, "trials": 2},
    "sets": PAPER | {"sources": {"sets": [[0, 20], [-35, 10]], "shift": 5}},
    "drawn covariance": PAPER | {"sampling": "covariance"},
    "drawn on the sphere": SKY | {"sources": {"K": 2, "elevation_range": [20, 80], "min_separation": 25}},
    "shaped band": BAND
    | {"wideband": {"band": [500, 1000], "spectra_db": [[500, 0], [1000, -12]]}, "impairments": {"gain_std": 0.1}},
    "l-shaped": SKY | {"array": {"type": "l-shaped", "shape": [3, 4]}, "impairments": {"position_std": 0.02}},
}
EXPORTED = ("paper", "two angles", "band", "drawn covariance")
VARIANTS = (  # on the paper's scenario, unless another is named
    ("music", {"refine": True, "smooth": 6, "forward_backward": True}),
    ("capon", {"refine": True, "loading": 0.1}),
    ("root-music", {"count": "mdl"}),
    ("esprit", {"fit": "ls", "weighted": True}),
    ("cvx", {"problem": "sqrt"}),
    ("egt", {"reformulation": "l2"}),
    ("active-set", {"eta": 2, "noise_power": 1}),
    ("sparse-ml", {"model": "uncorrelated", "eta": 2, "noise_power": 1}),
    ("sparse-ml", {"model": "correlated"}),
    ("sparse-ml", {"count": "auto"}),
    ("active-set", {"weighted": True}),
    ("root-music", {"coarray": "direct"}, "nested"),
    ("music", {"refine": True}, "two angles"),
    ("esprit", {"smooth": [2, 2]}, "two angles"),
    ("music", {"refine": True, "combine": "normalised", "band": [3200, 4000], "bins": 3}, "band"),
    *((name, {"refine": True}, "band") for name in ("srp-phat", "cssm", "waves", "tops")),
    *((name, {"refine": True}) for name in ("bartlett", "coarray-music")),
)
# Cases that the record of release 0.2 lacks, and that show why a method was revised. That release's angles for them
# are in released/1c9b581/, from `record.py NAME`.
WEAK_SOURCE = PAPER | {"sources": {"doas": [-8, 6], "powers_db": [0, -20]}, "snr_db": 20}
CLOSE_IN_A_BAND = {
    "array": {"M": 8, "spacing": 0.04},
    "sources": {"doas": [-23, -16.5]},
    "wideband": {"band": [2000, 4000], "frame": 128},
    "snapshots": 50,
    "snr_db": 4,
}
LATER_CASES = {
    "sparse-ml": {
        "calibration errors": WEAK_SOURCE | {"impairments": {"gain_std": 0.05, "phase_std_deg": 5}},
        "coloured noise": PAPER | {"noise": {"correlation": 0.7}},
        "unequal noise in two angles": SKY | {"noise": {"powers": [1, 9, 3] * 3}},
    },
    "cssm": {"close in a band": CLOSE_IN_A_BAND},
    "waves": {"close in a band": CLOSE_IN_A_BAND},
}
SOUND = "room.wav --sources 1 --spacing 0.04 --band 800 3500 --phase plus"
ESTIMATES = {
    "sparse-ml": ("x.npy --sources 2", "x.npy --sources auto", SOUND),
    "music": ("x.npy --sources 2 --smooth 6 --grid 720", "x.npy --sources 1 --span 0 20 --channels 1-6", SOUND),
    "active-set": ("r.npy --sources 2 --covariance --snapshots 100", SOUND),
    "esprit": ("x.npy --sources 2 --spacing 0.05 --frequency 2.9e9 --phase plus", SOUND),
}


def command(*words):
    result = CliRunner().invoke(main, list(words), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def method_names():
    return re.findall(r"^([a-z][\w-]*): (?!installed)", command("methods"), re.MULTILINE)


def hashed(*arrays):
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()[:16]


def arithmetic():
    """Differs where the processor or NumPy rounds differently, and no bytes can be compared."""
    rng = np.random.default_rng(0)
    values = np.exp(1j * np.sin(np.radians(100 * rng.standard_normal((8, 100)))))
    square = values @ values.conj().T
    return hashed(square, values[:, :2] @ values[:2], np.linalg.cholesky(square), rng.random(9) ** 0.3)


def signatures():
    """For each exported function, class and member: its parameters, or else None."""

    def parameters(function):
        return [
            [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
            for one in inspect.signature(function).parameters.values()
        ]

    found = {}
    for name in og.__all__:
        item = getattr(og, name)
        plain = not callable(item) or (inspect.isclass(item) and issubclass(item, Exception | enum.Enum))
        found[name] = None if plain else parameters(item)
        if inspect.isclass(item):
            found |= {f"{name} is a {base.__name__}": None for base in item.__mro__ if base.__module__ == "builtins"}
            fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            own = [name for base in item.__mro__ if base.__module__.startswith("offgrid_cli") for name in vars(base)]
            for member in {*own, *fields}:
                if not member.startswith("_"):
                    value = getattr(item, member, None)
                    found[f"{name}.{member}"] = parameters(value) if callable(value) and not plain else None
    return found | {f"Array.{name}": None for name in vars(og.Array.ula(2)) if not name.startswith("_")}


def flags():
    """How many values each flag takes, and its choices."""
    return {
        f"{name} {spelling}": [0 if getattr(one, "is_flag", False) else one.nargs, *getattr(one.type, "choices", ())]
        for name, each in main.commands.items()
        for one in each.params
        for spelling in one.opts
    }


def options():
    """Each config key and method's option with its default, from the page that the code writes."""
    found, section = {}, ""
    for line in (Path(og.__file__).parents[1] / "docs/options.md").read_text("utf-8").splitlines():
        if line.startswith("#"):
            section = line.strip("# `")
        elif row := re.match(r"\| `(\w+)` \| (.*?) \|", line):
            found[f"{section}: {row[1]}"] = row[2]
    return found


def revision(method):
    """From the upgrade page, which lists every method that is past its first."""
    page = (Path(og.__file__).parents[1] / "docs/upgrading.md").read_text("utf-8")
    row = re.search(rf"^\| `{method}` \| (\d+) \|", page, re.MULTILINE)
    return int(row[1]) if row else 1


def simulated(name):
    scenario = (SCENARIOS | ONLY_SIMULATED)[name]
    trial = og.simulate(scenario, 3)
    observation, truth = trial.observation, trial.directions
    matrices = [matrix for one in observation.bins for matrix in (one.snapshots, one.covariance) if matrix is not None]
    return {
        "bytes": hashed(*matrices, truth),
        "seed": str(observation.seed),
        "numbers": [*truth.ravel(), *matrices[0][-1, -2:].view(float), observation.covariance.trace().real],
        "bounds": og.bound({"trials": 5} | scenario),
    }


def exported(name):
    """For each kind of file, each variable's shape and type, and a sum that weighs every value differently."""
    config, found = (SCENARIOS | ONLY_SIMULATED)[name] | {"trials": 3, "sweep": {"seed": [1, 2]}}, {}
    for suffix in (".npz", ".h5", ".mat"):
        (path,) = og.export(config, name + suffix, truth=True)
        if suffix == ".h5":
            with h5py.File(path) as file:
                variables = {key: values[()] for key, values in file.items()}
        else:
            variables = dict(np.load(path)) if suffix == ".npz" else loadmat(path)
        for key, values in variables.items():
            if not key.startswith("__"):
                total = np.ravel(values) @ np.exp(1j * np.arange(values.size))
                found[f"{key}{suffix}"] = [f"{values.dtype} {values.shape}", total.real, total.imag]
    return found


def angles(method):
    """By case, with any elevation after its azimuth; None where the method refuses the case."""
    cases = [(name, scenario, {}) for name, scenario in (SCENARIOS | LATER_CASES.get(method, {})).items()]
    for name, given, *scenario in VARIANTS:
        if name == method:
            cases.append(
                (" ".join([json.dumps(given), *scenario]), SCENARIOS[scenario[0]] if scenario else PAPER, given)
            )
    found = {}
    for name, scenario, given in cases:
        try:
            found[name] = og.estimate(og.simulate(scenario).observation, method, **given).directions.ravel().tolist()
        except og.InputError:
            found[name] = None
    return found


def printed(method):
    """The JSON of `offgrid estimate`, on files that it writes to the current folder."""
    observation = og.simulate(PAPER, snr_db=10).observation
    np.save("x.npy", observation.snapshots)
    np.save("r.npy", observation.covariance)
    rng, leads = np.random.default_rng(0), 0.04 * np.arange(5)[:, None] * np.sin(np.radians(25)) / 343
    turns = np.exp(2j * np.pi * np.fft.rfftfreq(4000, 1 / 16000) * leads)
    sound = np.fft.irfft(np.fft.rfft(rng.standard_normal(4000)) * turns) + 0.1 * rng.standard_normal((5, 4000))
    soundfile.write("room.wav", sound.T / 10, 16000)
    return {
        words: json.loads(command("estimate", *words.split(), "--method", method, "--json"))
        for words in ESTIMATES.get(method, ())
    }


def tables(scenario="paper"):
    """The columns of a run's tables, and its summary."""
    study = {"trials": 8, "sweep": {"snr_db": [0, 10]}, "record": {"spectra": 1, "traces": 1}}
    methods = ["music", "cadmm" if scenario == "paper" else "bartlett"]
    run = og.run(SCENARIOS[scenario] | study | {"methods": methods}, f"tables of {scenario}", jobs=1)
    columns = {path.name: path.read_text().partition("\n")[0].split(",") for path in run.folder.glob("*.csv")}
    scores = run.summary.select_dtypes("number").filter(regex="^(?!.*seconds)").dropna(axis=1)
    return {"columns": columns, "summary": scores.to_dict("list")}


def of_method(method):
    return {"revision": revision(method), "angles": angles(method), "printed": printed(method)}


def of_release():
    return {
        "arithmetic": arithmetic(),
        "signatures": signatures(),
        "flags": flags(),
        "options": options(),
        "simulated": {name: simulated(name) for name in SCENARIOS | ONLY_SIMULATED},
        "exported": {name: exported(name) for name in EXPORTED},
        "methods": {method: of_method(method) for method in method_names()},
        "runs": {scenario: tables(scenario) for scenario in ("paper", "two angles", "band")},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", og.OffgridWarning)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        record = of_method(sys.argv[1]) if sys.argv[1:] else of_release()
    text = json.dumps(record, indent=1, sort_keys=True, ensure_ascii=False)
    print(re.sub(r"\[[^\[\]{}]*\]", lambda flat: re.sub(r"\n\s*", " ", flat[0]), text))
