"""Small tables go by their headers, however people write them."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from offgrid_cli import InputError, OffgridWarning, simulate
from offgrid_cli.headers import find_header
from offgrid_cli.recordings.calibration import read_calibration
from offgrid_cli.recordings.positions import parse_positions
from offgrid_cli.study.angle_sets import read_sets
from offgrid_cli.study.plan import load_plan
from tests.recordings.signals import find, is_right, radio, says

pytestmark = pytest.mark.usefixtures("here")

SETS = [[-20.5, 30], [20.5, 45], [-41.5, -12.5]]
POINTS = [[0, 0.5], [0.25, 0], [1.5, 0.75]]
PHASES = np.exp(1j * np.radians([0, 35, -20]))


def sets(path):
    return read_sets(path, one_source=False)


def positions(path):
    return parse_positions(str(path)).values


def gains(path, channels=(0, 1, 2), available=3):
    return read_calibration(str(path), Path(), channels, available)


def saved(text):
    """Lines are parted by slashes."""
    Path("t.csv").write_text(text.replace(" / ", "\n") + "\n", "utf-8")
    return Path("t.csv")


@pytest.mark.parametrize(
    ("read", "text", "expected"),
    [
        (sets, "trial,doa1,doa2 / 1,-20.5,30 / 2,20.5,45 / 3,-41.5,-12.5", SETS),
        (sets, "DoA 1 (°);DoA 2 (°);Set / -41,5;-12,5;3 / -20,5;30;1 / 20,5;45;2", SETS),
        (sets, "# trial,doa1,doa2 / 1 -20.5 30 / 2 20.5 45 / 3 -41.5 -12.5", SETS),
        (sets, ",0,1 / 0,-20.5,30 / 1,20.5,45 / 2,-41.5,-12.5", SETS),
        (sets, '"a" "b" / "1" -20.5 30 / "2" 20.5 45 / "3" -41.5 -12.5', SETS),
        (sets, "doa1,-20.5,20.5,-41.5 / doa2,30,45,-12.5", SETS),
        (sets, "trial,source,doa / 0,0,-20.5 / 0,1,30 / 1,0,20.5 / 1,1,45 / 2,0,-41.5 / 2,1,-12.5", SETS),
        (sets, "name,doa1,,doa2 / easy,-20.5,,30 / hard,20.5,,45 / left,-41.5,,-12.5", SETS),
        (sets, "doa2,doa1 / 30,-20.5 / 45,20.5 / -12.5,-41.5", SETS),
        (positions, 'name,x,y / "front / left",0,0.5 / b,0.25,0 / c,1.5,0.75', POINTS),
        (sets, "doa1 (radian),doa2 (radian) / 0.5,-1", [np.degrees([0.5, -1])]),
        (sets, "theta1_rad,theta2_rad / 0.5,-1", [np.degrees([0.5, -1])]),
        (positions, "channel,x,y / 3,1.5,0.75 / 1,0,0.5 / 2,0.25,0", POINTS),
        (positions, "y,x,name / 0,0.25,mic1 / 0.5,0,mic0 / 0.75,1.5,mic2", POINTS),
        (positions, "# y x / 0.5 0 / 0 0.25 / 0.75 1.5", POINTS),
        (positions, "# microphone positions / 0 0.5 / 0.25 0 / 1.5 0.75", POINTS),
        (positions, "y (mm) x (mm) / 500 0 / 0 250 / 750 1500", POINTS),
        (positions, "y,x / cm,cm / 50,0 / 0,25 / 75,150", POINTS),
        (positions, "y in cm,x in cm,z in cm / 50,0, / 0,25, / 75,150,", POINTS),
        (positions, "# units: mm / x,y / 0,500 / 250,0 / 1500,750", POINTS),
        (positions, "# spacing 250 mm / x,y / 0,0.5 / 0.25,0 / 1.5,0.75", POINTS),
        (positions, "x,y,cable_mm / 0,0.5,300 / 0.25,0,320 / 1.5,0.75,310", POINTS),
        (positions, "# units: mm / x,y,cable (mm) / 0,500,300 / 250,0,320 / 1500,750,310", POINTS),
        (positions, "# units: cm / x,y,cable (mm) / 0,50,300 / 25,0,320 / 150,75,310", POINTS),
        (positions, "# cable lengths in mm / x,y / 0,0.5 / 0.25,0 / 1.5,0.75", POINTS),
        (positions, "# cable lengths in mm / 0 0.5 / 0.25 0 / 1.5 0.75", POINTS),
        (positions, "Cable lengths, mm / x,y,cable / 0,0.5,300 / 0.25,0,320 / 1.5,0.75,310", POINTS),
        (positions, "# cable lengths in mm / x,y,cable_mm / 0,0.5,300 / 0.25,0,320 / 1.5,0.75,310", POINTS),
        (positions, "# x, y in cm; cables in mm / x,y / 0,50 / 25,0 / 150,75", POINTS),
        (positions, "# units: cm / # cables in mm / x,y / 0,50 / 25,0 / 150,75", POINTS),
        (positions, "# positions and cable lengths in mm / x,y,cable / 0,500,3 / 250,0,3 / 1500,750,3", POINTS),
        (positions, "# all lengths in mm / x,y / 0,500 / 250,0 / 1500,750", POINTS),
        (positions, "ymm,xmm / 500,0 / 0,250 / 750,1500", POINTS),
        (positions, "x,y,unit / 0,50,cm / 25,0,cm / 150,75,cm", POINTS),
        (positions, "x (lambda/2) / 0 / 1 / 2", [0, 0.5, 1]),
        (positions, "n,e / 0.5,0 / 0,0.25 / 0.75,1.5", POINTS),
        (positions, "n,x,y / 1,0,0.5 / 2,0.25,0 / 3,1.5,0.75", POINTS),
        (positions, "axis,mic2,mic1,mic3 / y,0,0.5,0.75 / x,0.25,0,1.5", POINTS),
        (positions, "mic x,mic y / 0,0.5 / 0.25,0 / 1.5,0.75", POINTS),
        (gains, "channel,phase_deg / 3,-20 / 2,35 / 1,0", PHASES),
        (gains, "Phase (Grad);Ch / 35;1 / 0;0 / -20;2", PHASES),
        (gains, "name,phase / ch2,35 / ch3,-20 / ch1,0", PHASES),
        (gains, "ch3,ch1,ch2 / -20,0,35", PHASES),
        (gains, "channel,3,1,2 / phase_deg,-20,0,35 / gain,1,1,1", PHASES),
        (gains, "channel,gain_db,phase_deg / 1,0, / 2,20, / 3,-20,", [1, 10, 0.1]),
        (gains, "channel,phase_deg,gain_db / 1,,0 / 2,,20 / 3,,-20", [1, 10, 0.1]),
        (gains, "gain_db,phase_deg / 0, / 20, / -20,", [1, 10, 0.1]),
        (gains, "# gain phase_rad / 1 0 / 2 0.5 / 1 -1", [1, 2 * np.exp(0.5j), np.exp(-1j)]),
        (gains, "channel,phase / ,degree / 3,-20 / 2,35 / 1,0", PHASES),
        (gains, "phase_deg / 0 / 35,0 / -20,0", PHASES),
        (positions, "x / 0,0 / 0,5 / 1,25", [0, 0.5, 1.25]),
        (gains, "im,re,channel / 1,0,2 / 0,1,1 / 0,2,3", [1, 1j, 2]),
    ],
)
def test_a_table_goes_by_its_header(read, text, expected):
    with warnings.catch_warnings(action="error", category=OffgridWarning):
        assert np.array(read(saved(text))) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (sets, "azimuth,elevation / -20,35 / 25,50", "one angle"),
        (sets, "theta,phi / -20,35 / 25,50", "one angle"),
        (sets, "doa,foo / -20,35 / 25,50", "is the column `foo` an angle"),
        (sets, "Versuch,a,b / 1,-20,35 / 2,25,50 / 3,5,9", "number the rows"),
        (positions, "radius,angle / 0.5,0 / 0.5,120 / 0.5,240", "by angles"),
        (positions, "Radius,Winkel (Grad) / 0.5,0 / 0.5,120 / 0.5,240", "by angles"),
        (positions, "r,a (radian) / 0.5,0 / 0.5,2.1 / 0.5,4.2", "by angles"),
        (positions, "x1,x2 / 0.5,0 / 1,2 / 3,4", "two columns"),
        (gains, "channel,phase_deg / 1,0 / 2,35 / 2,-20", "two rows"),
        (gains, "channel,phase_deg / 3,-20 / 2,35", "no row for channel 1"),
        (positions, "x,y / 0,5 mm / 1,7 mm / 2,9 mm", "`5 mm` is not a number"),
        (gains, "delay_ns / 0 / 35 / 20", "not a gain or a phase"),
        (gains, "attenuation_db / 0 / 3 / 2", "not a gain or a phase"),
        (sets, "speaker,azimuth / 1,20 / 2,30", "is the column `speaker` an angle"),
        (sets, "doa,doa_std / 20,1.5 / 30,2", "is the column `doa_std` an angle"),
        (sets, "doa_deg,doa_rad / 20,0.35 / 30,0.52", "both degrees and radians"),
    ],
)
def test_what_a_header_leaves_open_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(saved(text))


@pytest.mark.parametrize(
    ("read", "text", "message", "expected"),
    [
        (sets, "snr_db,doa / 10,-20 / 5,25", "`snr_db` holds no angles", [[-20], [25]]),
        (sets, "1,-20 / 2,25 / 3,5 / 4,9", "number the rows", [[-20], [25], [5], [9]]),
        (sets, "1,-20 / 2,25", "taken for a source", [[1, -20], [2, 25]]),
        (positions, "id,x / 107,0 / 101,0.5 / 103,1", "as they stand", [0, 0.5, 1]),
        (gains, "level / 0 / 35 / -20", "read as phases", PHASES),
        (gains, "gain / 1 / -2 / 3", "gain_db", [1, -2, 3]),
        (gains, "phase_deg,temperature / 0,20.5 / 35,21 / -20,20", "left out", PHASES),
    ],
)
def test_a_guess_is_warned_of(read, text, message, expected):
    with pytest.warns(OffgridWarning, match=message):
        assert np.array(read(saved(text))) == pytest.approx(np.array(expected))


def test_a_calibration_of_the_chosen_channels_goes_by_their_numbers():
    path = saved("channel,phase_deg / 2,0 / 4,35 / 5,-20")
    assert gains(path, channels=[4, 1, 3], available=6) == pytest.approx(PHASES[[2, 0, 1]])


def test_a_config_checks_the_unit_that_a_file_of_positions_states():
    study = {"array": {"positions": str(saved("x (mm) / 0 / 40 / 80"))}, "sources": {"doas": [5]}}
    with pytest.warns(OffgridWarning, match="taken for wavelengths"):
        simulate(study)
    saved("x (wavelengths) / 0 / 0.5 / 1")
    with pytest.raises(InputError, match="metres are needed"):
        simulate(study | {"wideband": {"band": [500, 1000]}})


def test_the_unit_of_positions_is_checked_against_each_case_and_not_their_base():
    study = {"array": {"positions": str(saved("x (mm) / 0 / 40 / 80"))}, "sources": {"doas": [5]}, "methods": ["music"]}
    cases = {"low": {"wideband": {"band": [500, 1000]}}, "high": {"wideband": {"band": [500, 2000]}}}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan = load_plan(study | {"sweep": {"case": cases}})
    assert len(plan.points) == 2


def test_positions_in_metres_without_a_frequency_get_one_warning():
    finding = find(radio(-17), positions=str(saved("x (mm) / 0 / 40 / 80 / 120")))
    assert sum("taken for wavelengths" in warning for warning in finding.warnings) == 1


def test_samples_go_by_their_header_too():
    rows = [",".join([*map(str, row), str(0.5 * time)]) for time, row in enumerate(radio(-17).T.copy().view(float))]
    assert is_right(find(saved(" / ".join(["I1,Q1,I2,Q2,I3,Q3,I4,Q4,Time (s)", *rows]))), -17)
    rows = [f"ch{number}," + ",".join(map(str, row)) for number, row in zip((1, 3, 2, 4), radio(-17), strict=True)]
    assert says(find(saved(" / ".join(rows))), "out of order")


def test_a_header_is_found_under_titles_and_in_any_spelling():
    lines = iter(["Results, 2024\n", "% Point; TRIAL ;Estimate (deg);\n", "0;0;1\n"])
    header = find_header(lines, ["point", "trial", "estimate_deg"])
    assert (header.delimiter, header.line, header.columns_named("estimate_deg"), next(lines)) == (
        ";",
        2,
        [2],
        "0;0;1\n",
    )
