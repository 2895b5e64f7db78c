import random
import re
from pathlib import Path

import pytest

from tests.support import estimates_of

pytestmark = pytest.mark.usefixtures("inline")

CLEAN = """\
seed: 1
trials: 10
array: {type: ula, M: 8, spacing: 0.5}
sources: {doas: [-13.5, 28.6]}
snapshots: 100
grid: {N: 60, r: 1.5}
sweep:
  snr_db: [-10, -5, 0]
methods:
  - music
  - {name: aspg-l1, mu: 0.00000001, max_iter: 20}
  - {name: cadmm, max_iter: 20}
  - {name: mlfbf, max_iter: 20}
  - {name: sdco-ct, max_iter: 20}
  - {name: egt, max_iter: 20}
"""


def changed(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


SAME = {
    "exponents": changed("0.00000001", "1e-8", "trials: 10", "trials: 1e1", "snapshots: 100", "snapshots: 1E2"),
    "leading zero": changed("trials: 10", "trials: 010"),
    "range": changed("[-10, -5, 0]", "-10:5:0"),
    "range in brackets": changed("[-10, -5, 0]", "[-10:5:0]"),
    "range in quotes": changed("[-10, -5, 0]", '"-10:5:0"'),
    "range and number": changed("[-10, -5, 0]", "[-10:5:-5, 0]"),
    "range outside sweep": changed("sweep:\n  snr_db: [-10, -5, 0]", "snr_db: -10:5:2"),
    "from and to": changed("[-10, -5, 0]", "{From: -10, To: 0, Step: 5}"),
    "spaces for commas": changed("[-10, -5, 0]", "[-10 -5 0]", "-13.5, 28.6", "-13.5 28.6"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("# 13° à gauche… Müller\n" + CLEAN).encode("cp1252"),
    "chinese code page": ("# 信噪比 亐\n" + CLEAN).encode("gbk"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "unicode minus": changed("-10", "−10", "-13.5", "–13.5", "0.00000001", "1e−8"),
    "anchors": changed("max_iter: 20", "<<: *short", "00001, <<: *short", "00001, <<: &short {max_iter: 20}"),
    "letter case": changed(
        "trials",
        "Trials",
        "M: 8",
        "m: 8",
        "N: 60",
        "n: 60",
        "snr_db",
        "SNR_dB",
        "mu:",
        "MU:",
        "name:",
        "Name:",
        "ula",
        "ULA",
    ),
    "the paper's names": changed(
        "cadmm", "C-ADMM", "mlfbf", "M+LFBF", "sdco-ct", "SDCO-Ct", "egt", "EGT-based", "music", "MUSIC"
    ),
    "tab after a colon": changed("trials: 10", "trials:\t10\t# ten"),
    "options under the name": changed("{name: egt, max_iter: 20}", "egt: {max_iter: 20}"),
}


def save(content):
    Path("study.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "study.yaml"


@pytest.mark.parametrize("case", SAME)
def test_a_config_as_typed_gives_the_clean_result(offgrid, case):
    offgrid("run", save(CLEAN), "--out", "clean")
    offgrid("run", save(SAME[case]), "--out", "typed")
    assert estimates_of("typed") == estimates_of("clean")
    assert Path("typed/config.yaml").read_text() == Path("clean/config.yaml").read_text()


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("0:2:10", "0, 2, 4, 6, 8, 10"),
        ("0:0.1:0.3", "0, 0.1, 0.2, 0.3"),
        ("3:-1:1", "3, 2, 1"),
        ("1:3", "1, 2, 3"),
        ("{from: 1, to: 9, factor: 2}", "1, 2, 4, 8"),
    ],
)
def test_ranges(offgrid, typed, values):
    assert f"snr_db: {values}\n" in offgrid("check", save(changed("[-10, -5, 0]", typed))).stdout


BOMB = "a: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)
MERGE_BOMB = "a: &a0 {x: 1}\n" + "".join(
    f"a{n}: &a{n} {{<<: [{', '.join([f'*a{n - 1}'] * 9)}]}}\n" for n in range(1, 12)
)
REFUSED = {
    "key twice": (changed("snapshots: 100", "trials: 5"), 5, "given twice, first on line 2"),
    "key twice in two cases": (changed("snapshots: 100", "Trials: 5"), 5, "given twice"),
    "unknown key": (changed("snapshots", "snapshot"), 5, "Did you mean `snapshots`"),
    "misplaced key": (changed("snapshots", "M"), 5, "array.M"),
    "unknown method": (changed("music", "musik"), 10, "Did you mean `music`"),
    "unknown option": (changed("mu:", "muu:"), 11, "Did you mean `mu`"),
    "unknown swept key": (changed("snr_db", "snr"), 8, "Did you mean `snr_db`"),
    "unknown array": (changed("ula", "ulla"), 3, "Did you mean `ula`"),
    "one label twice": (changed("name: egt", "name: egt, label: music"), 15, "its own `label`"),
    "tabs": (changed("  snr_db", "\tsnr_db"), 8, "Indent with spaces"),
    "empty": ("", 1, "offgrid init"),
    "only comments": ("# nothing\n", 1, "is empty"),
    "python tag": (changed("seed: 1", "seed: !!python/object/apply:os.getpid []"), 1, "plain value"),
    "open bracket": (changed("28.6]", "28.6"), 4, "brackets"),
    "no trials": (changed("trials: 10", "trials: 0"), 2, "at least 1"),
    "half a trial": (changed("trials: 10", "trials: 2.5"), 2, "whole number"),
    "yes trials": (changed("trials: 10", "trials: yes"), 2, "true and false"),
    "nan": (changed("sweep:\n  snr_db: [-10, -5, 0]", "snr_db: .nan"), 7, "finite"),
    "swept nan": (changed("-5,", ".nan,"), 8, "finite"),
    "decimal comma": (changed("0.5}", "0,5}"), 3, "decimal comma"),
    "empty values": (changed("[-10, -5, 0]", "[]"), 8, "Give it values"),
    "empty sweep": (changed("  snr_db: [-10, -5, 0]\n", ""), 7, "remove it"),
    "step of 0": (changed("[-10, -5, 0]", "{from: 0, to: 5, step: 0}"), 8, "Give a step"),
    "matlab step of 0": (changed("[-10, -5, 0]", "0:0:5"), 8, "Give a step"),
    "a value twice": (changed("-5,", "-10.0,"), 8, "listed twice"),
    "equal angles": (changed("-13.5", "28.6"), 4, "same angle"),
    "120 degrees": (changed("28.6", "120"), 4, "between -90 and 90"),
    "outside the span": (changed("r: 1.5", "span: [-20, 20]"), 4, "Widen `grid.span`"),
    "aliasing": (changed("0.5}", "0.9}"), 3, "±33.7°"),
    "holes": (changed("r: 1.5", "r: 0.25"), 6, "at least 1.5"),
    "cannot serve": (changed("M: 8", "M: 2"), 10, "fewer sources than sensors"),
    "sensors": (changed("M: 8", "M: 1e6"), 3, "at most 1,024"),
    "grid points": (changed("N: 60", "N: 1e9"), 6, "at most 100,000"),
    "snapshots": (changed("snapshots: 100", "snapshots: 1e12"), 5, "at most 10,000,000"),
    "points": (changed("[-10, -5, 0]", "0:1e-9:1"), 8, "larger step"),
    "product of points": (changed("[-10, -5, 0]", "1:200\n  snapshots: 10:500"), 7, "limit is 10,000"),
    "a trial's memory": (changed("M: 8", "M: 1000", "snapshots: 100", "snapshots: 1e7"), 5, "fewer snapshots"),
    "the dictionary's memory": (changed("M: 8", "M: 1000", "N: 60", "N: 1e5"), 11, "fewer grid points"),
    "rows": (changed("trials: 10", "trials: 4e7"), 2, "fewer trials"),
    "nested aliases": (BOMB, None, "nested aliases"),
    "nested merges": (MERGE_BOMB, None, "nested aliases"),
    "an alias of itself": ("a: &a [*a]", 1, "nested aliases"),
    "deep brackets": ("a: " + "[" * 5000, 1, "nested"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_bad_config_is_refused_with_file_line_and_mend(offgrid, case):
    text, line, mend = REFUSED[case]
    result = offgrid("run", save(text), status=2)
    assert f"study.yaml, line {f'{line}:' if line else ''}" in result.stderr
    assert mend in result.stderr
    assert not result.stdout and not Path("results").exists()


def test_a_bad_override_is_blamed_on_itself(offgrid):
    assert "--set grid.n: `grid.N`" in offgrid("check", save(CLEAN), "--set", "grid.n=0", status=2).stderr
    assert "methods.aspg-l1.mu" in offgrid("check", "study.yaml", "--set", "mu=1", status=2).stderr


RICH = """\
trials: 2
array: {type: nested, M: 5, spacing: 0.5}
sources: {center: 3, separation: 20, K: 2, jitter: 1, powers: [1, 2], correlation: 0.5, waveform: qpsk}
snapshots: 10
grid: {N: 40, span: [-80, 80]}
impairments: {gain_std: 0.1, coupling: 0.1}
noise: {correlation: 0.2}
record: {spectra: 1, traces: 1}
sweep:
  snr_db: {from: 0, to: 5, step: 5}
  methods.cadmm.rho: [1, 2]
methods:
  - {name: music, label: A, refine: true, count: mdl}
  - {name: cadmm, max_iter: 9}
  - sparse-ml
"""
TOKENS = (
    *(
        "0",
        "1",
        "2",
        "-1",
        "3",
        "0.5",
        "1e-9",
        "1e30",
        "1e999",
        "-0.0",
        "90",
        "-90",
        "360",
        ".nan",
        "null",
        "true",
        "''",
    ),
    *(
        "[]",
        "{}",
        "[1]",
        "[1, 2]",
        "[[1, 2], [3, 4]]",
        "{a: 1}",
        "1:3",
        "*x",
        "&x",
        "!!set",
        "-",
        ":",
        ",",
        "\n",
        "é",
        "\0",
    ),
    *(
        "uca",
        "mra",
        "coprime",
        "M",
        "doas",
        "range",
        "positions",
        "name",
        "label",
        "function",
        "sweep",
        "methods",
        "egt",
    ),
    *("recordings", "array", "seed", "smooth", "from", "array.type", "methods.A.count", "<<"),
)


def mutate(rng):
    pieces = re.split(r"([\w.-]+)", RICH)
    for _ in range(rng.choice([1, 1, 2, 3])):
        numbers = [index for index, piece in enumerate(pieces) if piece[:1].isdigit()]
        index = rng.choice(numbers) if rng.random() < 0.5 else rng.randrange(len(pieces))
        plausible = index in numbers and rng.random() < 0.7
        pieces[index] = rng.choice(TOKENS[:12] if plausible else [*TOKENS, "", rng.choice(pieces)])
    lines = "".join(pieces).split("\n")
    if rng.random() < 0.3:
        del lines[rng.randrange(len(lines))]
    return "\n".join(lines)


def test_any_mutated_config_runs_or_is_refused_cleanly(offgrid):
    rng, statuses = random.Random(5), []
    for number in range(300):
        text = mutate(rng)
        result = offgrid("run", save(text), "--out", number, status=None)
        statuses.append(result.exit_code)
        assert result.exit_code in (0, 2), text
        if result.exit_code:
            assert re.search(r"Error: study\.yaml, line \d+: ", result.stderr), text
        else:
            assert "Error" not in Path(f"{number}/solves.csv").read_text(), text
    assert 15 < statuses.count(0) < 285


def test_a_missing_file_is_reported_with_its_line_even_if_every_case_replaces_it(offgrid):
    text = """\
sources: {doas: [10, 25]}
array: {positions: missing.csv}
sweep: {case: {small: {array: {M: 4}}}}
methods: [music]
"""
    result = offgrid("check", save(text), status=2)
    assert "study.yaml, line 2: `array.positions`: " in result.stderr
