"""A file of trials: its variables, checked against each other, and read a few trials at a time."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offgrid_cli.errors import InputError
from offgrid_cli.recordings.covariances import HERMITIAN_TOLERANCE
from offgrid_cli.recordings.formats.named_arrays import NamedArrays
from offgrid_cli.recordings.table import describe_shape
from offgrid_cli.study.config import MAX_SOURCES
from offgrid_cli.types import BYTES_PER_COMPLEX, Complex, Integers, Real

LAYOUT = (
    "A data set has `doas_deg` (trials × K), and `snapshots` (trials × M × T) or else `covariance` (trials × M × M) "
    "with `num_snapshots`."
)
NEAR_FIELD_VARIABLES = ("spreading", "origin_is_first", "wavelength")
BLOCK_BYTES = 2_000_000  # So much is read at a time while the file is checked.
NUM_COMPARED_TRIALS = 20  # in which a stored covariance is compared with the stored snapshots


class Block(NamedTuple):
    """Some consecutive trials of a file."""

    data: Complex
    """The snapshots or else the covariances, as trials × frequencies × M × (T or M)."""
    truth: Real
    """Trials × K × angles. A trial with fewer than K sources has NaN in their place."""
    num_sources: Integers
    """The number that the methods are told in each trial."""


class DatasetFile:
    """An open file of trials. Opening it reads it through once, so that any fault is found before a run starts.

    Attributes
    ----------
    positions
        In wavelengths, those of the highest frequency for a band; or None if the file has none.
    frequencies
        In Hz, or (None,) for narrowband data.
    rows_of_points
        The rows that have each value of the variable `point`. Without that variable, all rows are point 0.
    has_own_response
        Whether the file says that its array did not respond with a plane wave.
    near_field
        The arguments of `Array.in_near_field`, if the file has distances; and otherwise None.
    fingerprint
        A hash of all the numbers that the trials depend on.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = file = NamedArrays(path, LAYOUT)
        self.has_snapshots = "snapshots" in file or "covariance" not in file
        self._data_name = "snapshots" if self.has_snapshots else "covariance"
        self.frequencies: tuple[float | None, ...] = self._read_frequencies()
        self.positions = self._read_positions()
        self.grid_deg = file.read_finite("grid_deg").real.ravel() if "grid_deg" in file else None
        self.truth_names = ["doas_deg", *(name for name in ("elevations_deg", "distances") if name in file)]
        self.near_field = self._read_near_field() if "distances" in file else None
        self.has_own_response = "grid_steering" in file and self.near_field is None

        self.num_trials, self.num_channels, num_columns = self._check_data_shape()
        self.bytes_per_trial = BYTES_PER_COMPLEX * len(self.frequencies) * self.num_channels * num_columns
        self.num_snapshots = num_columns if self.has_snapshots else self._read_num_snapshots()
        self._check_rows_of_labels()
        self.rows_of_points = self._find_points()
        self.fingerprint = self._check_and_hash()
        if self.has_snapshots and "covariance" in file:
            self._check_covariance_fits_snapshots()

    def read(self, rows: range) -> Block:
        """Return the trials in these rows of the file."""
        data = self._file.read(self._data_name, slice(rows.start, rows.stop))
        shape = (len(rows), len(self.frequencies), self.num_channels, -1)
        return Block(np.ascontiguousarray(data, dtype=complex).reshape(shape), *self.read_truth(rows))

    def read_truth(self, rows: range) -> tuple[Real, Integers]:
        """Return the `truth` and the `num_sources` of a `Block` for these rows, without reading their data."""
        truth = np.stack([self._read_labels(name, rows) for name in self.truth_names], axis=-1)
        if "num_sources" in self._file:
            counts = self._read_labels("num_sources", rows)[:, 0]
            if not ((counts % 1 == 0) & (counts <= MAX_SOURCES)).all():
                raise InputError(
                    f"`num_sources` in {self.path} must be whole numbers up to {MAX_SOURCES:,}. Correct it."
                )
            return truth, counts.astype(int)
        return truth, np.sum(~np.isnan(truth[:, :, 0]), axis=1)

    def blocks_of(self, rows: range) -> Iterator[range]:
        """Split some rows into ranges that each hold a few megabytes of data."""
        size = BLOCK_BYTES // self.bytes_per_trial + 1
        return (rows[start : start + size] for start in range(0, len(rows), size))

    def _read_labels(self, name: str, rows: range) -> Real:
        """Return a row of floats for each of these trials, from a variable such as `doas_deg`."""
        if self._file.shape(name)[:1] == (self.num_trials,):  # the usual form, with a row for each trial
            return self._file.read(name, slice(rows.start, rows.stop)).real.astype(float).reshape(len(rows), -1)
        values = self._file.read(name).real.astype(float).ravel()
        if self.num_trials == 1:  # The only trial's row has lost its first axis.
            return values[None]
        # One number for each trial is stored as a row, or a single number serves for all trials.
        return np.broadcast_to(values, self.num_trials)[rows.start : rows.stop, None]

    def _read_frequencies(self) -> tuple[float | None, ...]:
        """Return the checked frequencies of wideband data, or (None,)."""
        if "frequencies" not in self._file:
            return (None,)
        frequencies = self._file.read_finite("frequencies").real.astype(float).ravel()
        if frequencies[0] <= 0 or (np.diff(frequencies) <= 0).any():
            raise InputError(f"`frequencies` in {self.path} do not rise from above 0 Hz. Sort the bins.")
        return tuple(frequencies.tolist())

    def _read_positions(self) -> Real | None:
        """Return the sensors' positions, as numbers for a line and otherwise as rows; or None if there are none."""
        if "positions" not in self._file:
            return None
        return np.squeeze(self._file.read_finite("positions").real.astype(float))

    def _read_near_field(self) -> dict[str, Any]:
        """Return what the file says of its spherical waves, as the arguments of `Array.in_near_field`."""
        given = {name: self._file.read_finite(name).real.ravel() for name in NEAR_FIELD_VARIABLES if name in self._file}
        for name, values in given.items():
            if len(values) != 1 or values[0] < 0:
                raise InputError(f"`{name}` in {self.path} is not one number of at least 0. Correct or remove it.")
        spreading, from_first, wavelength = (float(given.get(name, [0])[0]) for name in NEAR_FIELD_VARIABLES)
        return {
            "spreading": bool(spreading),
            "origin": "first" if from_first else "centroid",
            "wavelength": wavelength or None,
        }

    def _read_num_snapshots(self) -> int:
        """Return the number of snapshots from which the covariances were formed."""
        values = np.unique(self._file.read_finite("num_snapshots").real)
        if len(values) > 1 or values[0] < 1 or values[0] % 1 != 0:
            raise InputError(f"`num_snapshots` in {self.path} is not one whole number. Give the T of all the trials.")
        return int(values[0])

    def _check_data_shape(self) -> tuple[int, int, int]:
        """Return the numbers of trials, of channels, and of columns in a trial's data. Refuse a wrong shape."""
        shape = self._file.shape(self._data_name)
        band = () if self.frequencies == (None,) else (len(self.frequencies),)
        padded = shape
        if self.has_snapshots and len(shape) == 2 + len(band):  # MATLAB drops the last axis of a single snapshot.
            padded = (*shape, 1)
        is_square = self.has_snapshots or padded[-1:] == padded[-2:-1]
        if len(padded) != 3 + len(band) or padded[1:-2] != band or not is_square or padded[-2] < 2:
            raise self._wrong_shape_error()
        return padded[0], padded[-2], padded[-1]

    def _wrong_shape_error(self) -> InputError:
        """Return the error for data whose axes are not those of the layout."""
        axes = ["trials", "M", "T" if self.has_snapshots else "M"]
        if "frequencies" in self._file:
            axes.insert(1, f"{len(self.frequencies)} frequencies")
        shape, truth_shape = self._file.shape(self._data_name), self._file.shape("doas_deg")
        return InputError(
            f"`{self._data_name}` in {self.path} has the shape {describe_shape(shape)}, and `doas_deg` has the shape "
            f"{describe_shape(truth_shape)}. They must be {' × '.join(axes)} and trials × K. Put the trials first, as "
            "with `permute` in MATLAB, and give every trial its row of angles."
        )

    def _check_rows_of_labels(self) -> None:
        """Refuse a variable that should have a row for each trial, and does not."""
        truth_shape = self._file.shape("doas_deg")
        has_row_each = truth_shape[:1] == (self.num_trials,) and len(truth_shape) <= 2
        is_one_row = truth_shape[:-1] in ((), (1,)) and self.num_trials in (1, *truth_shape[-1:])
        if not (has_row_each or is_one_row):
            raise self._wrong_shape_error()
        for name in self.truth_names:
            if self._file.shape(name) != truth_shape:
                raise InputError(f"`{name}` and `doas_deg` in {self.path} differ in shape. Give each source both.")
        for name in ("num_sources", "point"):
            if name in self._file and np.prod(self._file.shape(name)) not in (1, self.num_trials):
                raise InputError(
                    f"`{name}` in {self.path} is {describe_shape(self._file.shape(name))}. Give one number for each of "
                    f"the {self.num_trials:,} trials."
                )

    def _find_points(self) -> dict[int, range]:
        """Return the rows of each value of the variable `point`, which must be next to each other."""
        if "point" not in self._file:
            return {0: range(self.num_trials)}
        points = self._read_labels("point", range(self.num_trials))[:, 0]
        starts = [0, *(np.flatnonzero(np.diff(points) != 0) + 1).tolist()]
        numbers = points[starts]
        if not (numbers % 1 == 0).all():
            raise InputError(f"`point` in {self.path} must be whole numbers. Number the groups of trials.")
        if len(np.unique(numbers)) < len(numbers):
            raise InputError(f"the trials of one `point` in {self.path} are not together. Sort the trials by it.")
        stops = [*starts[1:], self.num_trials]
        return {int(number): range(start, stop) for number, start, stop in zip(numbers, starts, stops, strict=True)}

    def _check_and_hash(self) -> str:
        """Read the whole file, refuse any trial that is not sound, and return a hash of the trials."""
        hashes = [hashlib.sha256(repr((self.frequencies, self.num_snapshots)).encode()) for _ in Block._fields]
        for rows in self.blocks_of(range(self.num_trials)):
            block = self.read(rows)
            self._check_block(block, rows)
            for digest, values in zip(hashes, block, strict=True):
                digest.update(np.ascontiguousarray(values).data)
        return hashlib.sha256(b"".join(digest.digest() for digest in hashes)).hexdigest()[:16]

    def _check_block(self, block: Block, rows: range) -> None:
        """Raise an InputError that names the first faulty trial among these."""

        def refuse(is_faulty: Any, fault: str) -> None:
            """Raise the error if any trial is faulty."""
            if is_faulty.any():
                raise InputError(f"trial {rows[is_faulty.argmax()]} of {self.path}, counting from 0, {fault}")

        data = block.data.reshape(len(rows), -1)
        refuse(~np.isfinite(data).all(axis=1), f"has a NaN or an infinity in `{self._data_name}`. Remove that trial.")
        if not self.has_snapshots:
            asymmetry = np.abs(block.data - block.data.conj().swapaxes(2, 3)).reshape(len(rows), -1).max(axis=1)
            is_asymmetric = asymmetry > HERMITIAN_TOLERANCE * np.abs(data).max(axis=1)
            refuse(is_asymmetric, "has a covariance that is not Hermitian. Form it as X Xᴴ / T.")
            has_negative_power = (np.diagonal(block.data, axis1=2, axis2=3).real < 0).any(axis=(1, 2))
            refuse(has_negative_power, "has a negative power on its covariance's diagonal. Form it as X Xᴴ / T.")
        is_given = ~np.isnan(block.truth)
        num_true = is_given[:, :, 0].sum(axis=1)
        refuse(num_true == 0, "has no true angle. Remove that trial.")
        should_be_given = np.arange(block.truth.shape[1]) < num_true[:, None]
        has_gap = (is_given != should_be_given[:, :, None]).any(axis=(1, 2))
        refuse(has_gap, "has a NaN among its true angles. NaN may only fill up the end of a row.")
        angles = block.truth if self.near_field is None else block.truth[:, :, :-1]  # A distance may be infinite.
        refuse(np.isinf(angles).any(axis=(1, 2)), "has an infinite angle. Correct it.")
        refuse(block.num_sources < num_true, "has more true angles than its `num_sources`. Fill up the row with NaN.")

    def _check_covariance_fits_snapshots(self) -> None:
        """Refuse a file whose covariances are not those of its snapshots, as when only one of them was changed."""
        rows = next(self.blocks_of(range(min(self.num_trials, NUM_COMPARED_TRIALS))))
        snapshots = self.read(rows).data
        computed = (snapshots @ snapshots.conj().swapaxes(2, 3) / self.num_snapshots).ravel()
        stored = self._file.read("covariance", slice(0, len(rows))).ravel()
        tolerance = HERMITIAN_TOLERANCE * np.abs(computed).max()
        if stored.size != computed.size or not np.abs(stored - computed).max() <= tolerance:
            raise InputError(
                f"`covariance` in {self.path} is not X Xᴴ / T of its `snapshots`. Remove the one not to be used."
            )
