"""A source at −17° in each form that people keep it in."""

import json
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

from offgrid_cli import InputError, load_run
from tests.recordings.signals import CROSS, bearing, cf32, find, is_right, noise, pairs, radio, response, says, sound
from tests.recordings.signals import write_sigmf as sigmf
from tests.support import write_config

pytestmark = pytest.mark.usefixtures("here")

ANGLE = -17
X = radio(ANGLE)
LINE = [0, 0.5, 1, 1.5]


def raw(kind):
    dtype = np.dtype((">" if kind.endswith("be") else "<") + kind[1] + str(int(kind[2:].partition("_")[0]) // 8))
    values = pairs(X) * 25 + (np.iinfo(dtype).max / 2 if dtype.kind == "u" else 0)
    np.round(values).astype(dtype).tofile("x.bin")
    return "x.bin", {"raw": kind, "num_channels": 4}


def each_channel(suffix, write, **flags):
    for number, channel in enumerate(X):
        write(f"c{number}{suffix}", channel)
    return [f"c{number}{suffix}" for number in range(4)], flags


def mat(variable=None, **variables):
    savemat("x.mat", variables)
    return "x.mat", {"variable": variable}


def cell(items):
    cells = np.empty(len(items), object)
    cells[:] = list(items)
    return cells


def hdf5(variable=None, **datasets):
    with h5py.File("x.h5", "w") as file:
        for name, values in datasets.items():
            file[name.replace("_", "/")] = values
    return "x.h5", {"variable": variable}


def cells_v73():
    with h5py.File("x.mat", "w", userblock_size=512) as file:
        for number, channel in enumerate(X):
            file[f"#refs#/{number}"] = channel.copy().view([("real", "f8"), ("imag", "f8")])[:, None]
        file.create_dataset("rec/c", data=[[file[f"#refs#/{n}"].ref] for n in range(4)], dtype=h5py.ref_dtype)
        file["rec/c"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["rec"].attrs["MATLAB_class"] = np.bytes_("struct")
    return "x.mat", {"variable": "rec.c"}


def npy(values, **flags):
    np.save("x.npy", values)
    return "x.npy", flags


def collection():
    for number, channel in enumerate(X):
        sigmf(f"c{number}", cf32(channel[None]), num_channels=1)
    streams = [{"name": f"c{number}", "hash": ""} for number in range(4)]
    Path("x.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    return "x.sigmf-collection", {}


def archive(name, mode, recordings=("a",), **flags):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) if mode == "zip" else tarfile.open(name, mode) as file:
        for one in recordings:
            sigmf(one, cf32(X if one == "a" else radio(50)))
            for part in (f"{one}.sigmf-meta", f"{one}.sigmf-data"):
                (file.write if mode == "zip" else file.add)(part, f"{one}/{part}")
    return name, flags


def hopping(**flags):
    captures = [{"frequency": 1e9}, {"sample_start": 600, "frequency": 2e9}]
    return sigmf("x", cf32(radio(50)) + cf32(X), captures), flags


def with_a_real_column():
    Path("x.csv").write_text("".join(f"{-61.5 + n % 3}," + ",".join(map(str, row)) + "\n" for n, row in enumerate(X.T)))
    return "x.csv", {}


FORMS = {
    **{kind: lambda kind=kind: raw(kind) for kind in ("cf32", "cf64_be", "ci8", "ci16_le", "ci32_be", "cu8", "cu16")},
    "npy files": lambda: each_channel(".npy", np.save),
    "raw files": lambda: each_channel(".cfile", lambda path, x: x.astype("c8").tofile(path), raw="cf32"),
    "wav files": lambda: each_channel(".wav", lambda path, x: soundfile.write(path, pairs(x[None]) / 8, 8000), iq=True),
    "a variable each": lambda: mat(**{f"ch{8 + n}": x for n, x in enumerate(X)}),
    "named variables": lambda: mat("d,c,b,a", **dict(zip("dcba", X, strict=True))),
    "I and Q variables": lambda: mat(I=X.real, Q=X.imag),
    "a struct beside a vector": lambda: mat(rec={"x": X, "fs": 1e6}, cal=np.exp(1j * np.arange(4))),
    "a field": lambda: mat("rec.x", rec={"x": X, "y": radio(50)}),
    "a cell": lambda: mat(c=cell(X)),
    "a cell of v7.3": cells_v73,
    "hdf5": lambda: hdf5(run_iq=X.T),
    "hdf5 by name": lambda: hdf5("/run/a", run_a=X, run_b=radio(50)),
    "a cube": lambda: npy(X.reshape(4, 20, 30).transpose(1, 0, 2), positions=LINE),
    "a cube's axis": lambda: npy(np.asfortranarray(X.T.reshape(20, 30, 4)), sensors=3),
    "I and Q last": lambda: npy(np.stack([X.real, X.imag], axis=-1), iq=True),
    "unsigned": lambda: npy(np.round(25 * pairs(X) + 127.5).astype("u1"), iq=True),
    "blocks, said": lambda: npy(np.vstack([X.real, X.imag]), iq_layout="blocks"),
    "blocks, by the fit": lambda: npy(np.vstack([X.real, X.imag]), positions=LINE),
    "pairs, by the fit": lambda: npy(pairs(X), positions=LINE),
    "a real column": with_a_real_column,
    "a collection": collection,
    "gz": lambda: archive("x.sigmf.gz", "w:gz"),
    "xz": lambda: archive("x.sigmf.xz", "w:xz"),
    "zip": lambda: archive("x.sigmf.zip", "zip"),
    "one of two": lambda: archive("x.sigmf", "w", ("b", "a"), variable="a"),
    "an offset": lambda: (sigmf("x", cf32(X), [{"sample_start": 5000}], offset=5000), {}),
    "non-conforming": lambda: (
        sigmf("x", b"header" + cf32(X) + b"end", [{"header_bytes": 6}], dataset="x.dat", trailing_bytes=3),
        {},
    ),
    "a capture": lambda: hopping(capture=2),
    "a carrier": lambda: hopping(frequency=2e9, spacing=0.0749),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_angle_without_a_warning(form):
    path, flags = FORMS[form]()
    finding = find(path, **flags)
    assert is_right(finding, ANGLE) and finding.snapshots == 600 and not finding.warnings


@pytest.mark.parametrize("form", ["cu8", "npy files", "a field", "blocks, said", "a cube's axis", "gz", "a capture"])
def test_a_config_reads_the_same_forms(offgrid, inline, form):
    path, flags = FORMS[form]()
    recordings = {"files": [{"file": path, "doas": [ANGLE]}], **flags}
    offgrid("run", write_config(array={"M": 4}, sources=None, recordings=recordings), "--out", "run")
    assert load_run("run").summary["rmse_deg"][0] < 0.5


def test_a_raw_file_that_ends_within_a_sample_is_read_with_a_warning():
    path, flags = raw("ci16")
    Path(path).write_bytes(Path(path).read_bytes()[:-3])
    finding = find(path, **flags)
    assert is_right(finding, ANGLE) and says(finding, "--num-channels")


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda: (raw("cf32")[0], {}), "--raw.*--num-channels"),
        (lambda: mat(a=X, b=X), "(?s)--variable.*a: 4 × 600.*b: 4 × 600"),
        (lambda: npy(X.reshape(4, 20, 30)), "--sensors"),
        (hopping, r"(?s)--capture.*1e\+09 Hz.*2e\+09 Hz"),
        (lambda: archive("x.sigmf", "w", ("a", "b")), "2 recordings: a, b"),
        (lambda: (sigmf("x", cf32(X), sample_rate="fast"), {}), "core:sample_rate"),
        (lambda: (sigmf("x", cf32(X), sha512="0" * 128), {}), "sha512"),
        (lambda: npy(pairs(X).T[[0, 3, 1, 6, 2, 5, 7, 4]], positions=LINE), "--iq"),
    ],
)
def test_what_the_file_leaves_open_is_asked(form, message):
    path, flags = form()
    with pytest.raises(InputError, match=message):
        find(path, **flags)


def test_the_variable_is_always_named(offgrid):
    assert "`rec.x`" in offgrid("estimate", FORMS["a struct beside a vector"]()[0], "--sources", 1).stderr


def test_a_band_within_a_capture_leaves_out_a_stronger_signal():
    rng, time = np.random.default_rng(0), np.arange(20000) / 2e6
    wanted, other = (np.exp(2j * np.pi * offset * time) for offset in (-250e3, 400e3))
    data = response(ANGLE) * wanted + 30 * response(44) * other + noise(rng, 4, 20000)
    assert is_right(find(data, rate=2e6, frequency=9e8, band=(-270e3, -230e3)), ANGLE)


GAINS = np.array([1, 0.7 * np.exp(2j), 1.3 * np.exp(-1j), np.exp(2.6j)])
CALIBRATIONS = {
    "degrees": "\n".join(map(str, np.angle(GAINS, deg=True))),
    "complex": ",".join(map(str, GAINS)),
    "radians": "phase (rad)\n" + "\n".join(map(str, np.angle(GAINS))),
    "table": "ch;gain_dB;phase_deg\n"
    + "".join(f"{n};{20 * np.log10(abs(g))};{np.angle(g, deg=True)}\n" for n, g in enumerate(GAINS)),
    "parts": "re,im\n" + "".join(f"{g.real},{g.imag}\n" for g in GAINS),
}


@pytest.mark.parametrize("form", CALIBRATIONS)
@pytest.mark.parametrize("sign", ["minus", "plus"])
def test_a_calibration_is_divided_out(form, sign):
    Path("gains.txt").write_text(CALIBRATIONS[form])
    data = (X.conj() if sign == "plus" else X) * GAINS[:, None]
    assert says(find(data, phase=sign), "poor fit", "--calibration")
    assert is_right(find(data, phase=sign, calibration="gains.txt"), ANGLE)


def rows(header, cells):
    return header + "\n" + "".join(cells(n, x, y) + "\n" for n, (x, y) in enumerate(CROSS))


POSITIONS = {
    "numbered.csv": rows("antenna,a,b", lambda n, x, y: f"{n + 1},{x},{y}"),
    "north first.csv": rows("northing,easting", lambda n, x, y: f"{y},{x}"),
    "cyrillic.csv": rows("имя,x,y", lambda n, x, y: f"микрофон{n},{x},{y}"),
    "millimetres.csv": rows("x (mm);y (mm)", lambda n, x, y: f"{1000 * x};{1000 * y}"),
    "heights.csv": rows("x,y,z", lambda n, x, y: f"{x},{y},{n % 2 / 1000}"),
    "3 by M.txt": "\n".join(" ".join(map(str, row)) for row in [*CROSS.T, np.zeros(4)]),
    "acoular.xml": rows("<MicArray>", lambda n, x, y: f'<pos Name="{n}" x="{x}" y="{y}" z="0"/>') + "</MicArray>",
    "degrees.csv": rows("lat,lon", lambda n, x, y: f"{60 + y / 111412:.13f},{10 + x / 55800:.13f}"),
}


@pytest.mark.parametrize("name", POSITIONS)
def test_sound_on_a_plane_is_found_where_it_comes_from(name):
    soundfile.write("x.wav", sound(CROSS, bearing(110)), 16000)
    Path(name).write_text(POSITIONS[name], "utf-8")
    finding = find("x.wav", band=(500, 2500), positions=name, method="music")
    assert is_right(finding, 110) and not finding.warnings


def test_snapshots_that_are_nan_on_every_channel_are_left_out(offgrid):
    data = X.copy()
    data[:, ::6] = data[:, :100] = np.nan
    path = npy(data)[0]
    assert "Left out 183 of 600 snapshots" in offgrid("estimate", path, "--sources", 1).stderr
    assert find(path).doas_deg == pytest.approx(find(data[:, ~np.isnan(data[0])]).doas_deg)
    windows = offgrid("estimate", npy(data)[0], "--sources", 1, "--window", 100, "--method", "srp-phat").stdout
    assert ["failed" in row for row in windows.splitlines()[1:3]] == [True, False]
    data[2, 301] = np.nan
    with pytest.raises(InputError, match="sample 302 of channel 3 is NaN"):
        find(data)


@pytest.mark.parametrize(("shape", "choices"), [((20, 6, 5, 4), "1, 2, 3 or 4"), ((10, 2, 6, 5, 4), "3, 4 or 5")])
def test_every_axis_is_offered_for_the_sensors(shape, choices):
    with pytest.raises(InputError, match=choices):
        find(X.T.reshape(shape))
    assert is_right(find(X.T.reshape(shape), sensors=len(shape)), ANGLE)
