"""What a release offers and gives, as plain data. It uses the public names alone, so that any release can run it:

git worktree add ../release COMMIT
PYTHONPATH=../release python tests/promises/record.py > tests/data/released/COMMIT.json
"""

import dataclasses
import enum
import hashlib
import inspect
import json
import re
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import soundfile
from click.testing import CliRunner

import offgrid_cli as og
from offgrid_cli.cli import main

PAPER = {"array": {"M": 8}, "sources": {"doas": [13.222, 28.6022]}, "snapshots": 100}
SCENARIOS = {
    "paper": PAPER,
    "low": PAPER | {"snr_db": -8, "seed": 7},
    "few snapshots": {"array": {"M": 10}, "sources": {"doas": [-40, 5, 31]}, "snapshots": 6, "snr_db": 15},
    "weak": PAPER | {"sources": {"doas": [-20, 35], "powers_db": [0, -12], "jitter": 1}, "snr_db": 15},
    "correlated": PAPER | {"sources": {"doas": [-9, 21], "correlation": 0.6, "correlation_phase_deg": 50}},
    "nested": {"array": {"type": "nested", "M": 5}, "sources": {"K": 6, "separation": 20}, "snapshots": 400},
    "circle": {"array": {"type": "uca", "M": 7}, "sources": {"K": 2, "range": [0, 360], "min_separation": 50}},
    "narrow span": {"array": {"M": 5, "spacing": 0.9}, "sources": {"doas": [12]}, "grid": {"N": 60, "span": [-30, 30]}},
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
}
VARIANTS = (
    ("music", {"refine": True, "smooth": 6, "forward_backward": True}),
    ("capon", {"refine": True, "loading": 0.1}),
    ("root-music", {"count": "mdl"}),
    ("esprit", {"fit": "ls", "weighted": True}),
    ("cvx", {"problem": "sqrt"}),
    ("egt", {"reformulation": "l2"}),
    ("active-set", {"eta": 2, "noise_power": 1}),
    ("sparse-ml", {"model": "uncorrelated", "eta": 2, "noise_power": 1}),
    ("sparse-ml", {"model": "correlated"}),
)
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


def simulated(name):
    scenario = (SCENARIOS | ONLY_SIMULATED)[name]
    observation, truth = og.simulate(scenario, 3)
    return {
        "bytes": hashed(observation.snapshots, observation.covariance, truth),
        "seed": str(observation.seed),
        "numbers": [*truth, *observation.snapshots[-1, -2:].view(float), observation.covariance.trace().real],
        "bounds": og.bound({"trials": 5} | scenario),
    }


def angles(method):
    """By case; None where the method refuses it."""
    cases = [(name, scenario, {}) for name, scenario in SCENARIOS.items()]
    cases += [(json.dumps(given), PAPER, given) for name, given in VARIANTS if name == method]
    found = {}
    for name, scenario, given in cases:
        try:
            found[name] = og.estimate(og.simulate(scenario).observation, method, **given).doas_deg.tolist()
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
        for words in ESTIMATES[method]
    }


def tables():
    """The columns of a run's tables, and its summary."""
    study = {"trials": 8, "sweep": {"snr_db": [0, 10]}, "record": {"spectra": 1, "traces": 1}}
    run = og.run(PAPER | study | {"methods": ["music", "cadmm"]}, "tables", jobs=1)
    columns = {path.name: path.read_text().partition("\n")[0].split(",") for path in run.folder.glob("*.csv")}
    scores = run.summary.select_dtypes("number").filter(regex="^(?!.*seconds)").dropna(axis=1)
    return {"columns": columns, "summary": scores.to_dict("list")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", og.OffgridWarning)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        record = {
            "arithmetic": arithmetic(),
            "signatures": signatures(),
            "flags": flags(),
            "options": options(),
            "simulated": {name: simulated(name) for name in SCENARIOS | ONLY_SIMULATED},
            "angles": {method: angles(method) for method in method_names()},
            "printed": {method: printed(method) for method in ESTIMATES},
            "tables": tables(),
        }
    text = json.dumps(record, indent=1, sort_keys=True, ensure_ascii=False)
    print(re.sub(r"\[[^\[\]{}]*\]", lambda flat: re.sub(r"\n\s*", " ", flat[0]), text))
