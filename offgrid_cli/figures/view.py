"""Which part of a run is drawn, and which swept key goes on the x axis, in panels, or in separate lines."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from offgrid_cli.errors import InputError, suggest, warn
from offgrid_cli.figures.overview import select_rows
from offgrid_cli.figures.style import looks_for, plain_number
from offgrid_cli.folder.csv_values import is_number
from offgrid_cli.folder.manifest import MethodEntry
from offgrid_cli.folder.run import Run

SweptValues = dict[str, Any]
"""A value for each of some swept keys, as in {"snr_db": 0}."""

MOST_FIGURES = 12  # At most this many figures of one kind are drawn, so that a large sweep does not write thousands.
# A figure's file name includes its swept keys and values. These limits keep it short, and safe on any file system.
MAX_KEY_LENGTH_IN_FILE_NAME = 40
VALUE_ALLOWED_IN_FILE_NAME = re.compile(r"[A-Za-z0-9.+-]{1,20}")

OPTION_SYMBOLS = {"mu": "μ", "eta": "η", "rho": "ρ", "epsilon": "ε"}
UNIT_SUFFIXES = {"": "", "degrees": "°", "wavelengths": " λ"}
# The name and the unit that figures show for each swept key.
QUANTITIES = {
    "case": ("Case", ""),
    "source": ("Source", ""),
    "snr_db": ("SNR", "dB"),
    "snapshots": ("Snapshots T", ""),
    "array.M": ("Sensors M", ""),
    "array.spacing": ("Spacing", "wavelengths"),
    "array.radius": ("Radius", "wavelengths"),
    "array.type": ("Array", ""),
    "grid.N": ("Grid points N", ""),
    "grid.r": ("Largest offset r", "degrees"),
    "sources.K": ("Sources K", ""),
    "sources.separation": ("Separation", "degrees"),
    "sources.min_separation": ("Least separation", "degrees"),
    "sources.center": ("Centre angle", "degrees"),
    "sources.jitter": ("Jitter", "degrees"),
    "sources.doas": ("Angles", "degrees"),
    "sources.elevations": ("Elevation", "degrees"),
    "sources.distances": ("Distance", "wavelengths"),
    "array.shape": ("Shape", ""),
    "wideband.band": ("Band", "Hz"),
    "sources.powers_db": ("Powers", "dB"),
    "sources.correlation": ("Source correlation", ""),
    "noise.correlation": ("Noise correlation", ""),
    "impairments.gain_std": ("Gain error, standard deviation", ""),
    "impairments.phase_std_deg": ("Phase error, standard deviation", "degrees"),
    "impairments.position_std": ("Position error, standard deviation", "wavelengths"),
    "impairments.coupling": ("Mutual coupling", ""),
}


class Drawing(NamedTuple):
    """A finished figure, with its file name (without an extension) and its caption in the report."""

    name: str
    caption: str
    figure: Figure


class View:
    """The methods and points of a run that are drawn, and the role of each swept key in the figures.

    `values` has the values in view for each swept key, and `fixed` has the keys with only one. Of the other keys, `x`
    is on the x axis, the `facets` make a panel for each value, and the `lines` make a line for each value.
    """

    def __init__(
        self,
        run: Run,
        x: str | None = None,
        facets: Sequence[str] | None = None,
        methods: Sequence[str] = (),
        where: Sequence[tuple[str, str]] = (),
    ) -> None:
        """Choose which methods and swept values of a run are drawn, and how the figures show each swept key.

        `methods` are labels, by default all. `where` fixes swept keys, as in [("snr_db", "0")]. The key `x` goes on the
        x axis, and is by default the numeric key with the most values. The keys in `facets` get a panel for each value,
        and are by default all other keys that vary. Any remaining key gets a line for each value.
        """
        self.run = run
        config = run.manifest.config
        recordings = config.get("recordings", {})
        self._lengths_are_in_metres = "wideband" in config or "frequency" in recordings or "band" in recordings

        self.values: dict[str, list[Any]] = {key: run.values_of(key) for key in run.swept}
        self.fixed: SweptValues = {}
        for spelling, text in where:
            key = self.key_named(spelling)
            self.fixed[key] = self._find_value(key, text)
        for key in run.swept:
            if key in self.fixed:
                self.values[key] = [self.fixed[key]]
            elif len(self.values[key]) == 1:
                self.fixed[key] = self.values[key][0]

        varying_keys = [key for key in run.swept if len(self.values[key]) > 1]
        self.x, self.facets = self._choose_x_and_facets(varying_keys, x, facets)
        self.lines = [key for key in varying_keys if key != self.x and key not in self.facets]
        self.looks = looks_for(run.manifest.methods)
        self.methods = _select_methods(run, methods)

    def _choose_x_and_facets(
        self, varying_keys: list[str], wanted_x: str | None, wanted_facets: Sequence[str] | None
    ) -> tuple[str | None, list[str]]:
        """Return the swept key for the x axis, and the "facets": the swept keys that get a panel for each value.

        `wanted_x` and `wanted_facets` are the user's choices, or None for the default. By default the most suitable of
        `varying_keys` is on the x axis, and all others are facets. The facet "none" asks for a single panel. The
        returned x is None if no key varies and the user chose none.
        """
        x = self.key_named(wanted_x) if wanted_x else max(varying_keys, key=self._suitability_as_x, default=None)
        if wanted_facets is None:
            return x, [key for key in varying_keys if key != x]
        facets = list(dict.fromkeys(self.key_named(key) for key in wanted_facets if key != "none"))
        if x in facets:
            other_keys = [key for key in varying_keys if key not in facets]
            if wanted_x or not other_keys:
                raise InputError(f"`{x}` cannot make both the x axis and the panels. Choose another --x.")
            x = max(other_keys, key=self._suitability_as_x)
        return x, facets

    def _suitability_as_x(self, key: str) -> tuple[bool, int, bool]:
        """Return a sort key that is largest for the swept key which best suits the x axis.

        Keys with numeric values are best, except `seed`, whose order means nothing. Among those, the key with the most
        values wins, and `snr_db` wins a tie.
        """
        is_quantity = self.is_numeric(key) and key != "seed"
        return is_quantity, len(self.values[key]), key == "snr_db"

    def key_named(self, spelling: str) -> str:
        """Return the swept key that the user means by `spelling`.

        Letter case is ignored, and the last parts of a dotted key are enough if they are unique: `m` finds `array.M`.
        """
        swept = self.run.swept
        if spelling in swept:
            return spelling
        matches = [key for key in swept if f".{key}".lower().endswith(f".{spelling}".lower())]
        if len(matches) == 1:
            return matches[0]
        advice = suggest(spelling, swept) if swept else "Leave it out."
        raise InputError(f"the run does not sweep `{spelling}`. {advice}")

    def _find_value(self, key: str, text: str) -> Any:
        """Return the value of a swept key that the user typed as `text`. Spaces are ignored, and 20.0 finds 20."""
        for value in self.values[key]:
            is_same_text = str(value).replace(" ", "") == text.replace(" ", "")
            if is_same_text or (is_number(text) and value == float(text)):
                return value
        raise InputError(f"`{key}` is never {text} in this run. Choose from: {', '.join(map(str, self.values[key]))}.")

    def is_numeric(self, key: str) -> bool:
        """Return whether the values of a swept key are numbers, and not names."""
        return not isinstance(self.values[key][0], str)

    def places(self, keys: Sequence[str]) -> list[SweptValues]:
        """Return every combination of the selected values of these swept keys.

        For example, ["snr_db"] may give [{"snr_db": 0}, {"snr_db": 10}]. No keys give one empty dict.
        """
        combinations = product(*(self.values[key] for key in keys))
        return [dict(zip(keys, values, strict=True)) for values in combinations]

    def rows(self, table: pd.DataFrame, place: SweptValues | None = None) -> pd.DataFrame:
        """Return the rows of a run's table that belong to the selected methods and swept values.

        `place` narrows the selection by fixing further swept keys, as in {"snr_db": 0}.
        """
        labels = [method.label for method in self.methods]
        return select_rows(table, labels, self.fixed | (place or {}))

    def each_point(self, table: pd.DataFrame, what: str) -> Iterator[tuple[SweptValues, pd.DataFrame]]:
        """Yield (swept values, rows of `table`) for each selected point of the sweep that has any rows.

        Each point gets a figure of its own, so only the first MOST_FIGURES points are used. If there are more, a
        warning says so. `what` names the figures in that warning, such as "spectra".
        """
        if len(table) == 0:
            return
        points = self.places(self.run.swept)
        if len(points) > MOST_FIGURES:
            warn(f"{what} are drawn for the first {MOST_FIGURES} of {len(points)} points. Choose others with --where.")
        for swept_values in points[:MOST_FIGURES]:
            rows = self.rows(table, swept_values)
            if len(rows) > 0:
                yield swept_values, rows

    def axis_label(self, key: str) -> str:
        """Return the axis label for a swept key, such as "SNR (dB)"."""
        name, unit = _name_and_unit(key, self._lengths_are_in_metres)
        return f"{name} ({unit})" if unit else name

    def describe(self, place: SweptValues, separator: str = ", ") -> str:
        """Describe the values of some swept keys for a title, as in "SNR = 0 dB, Sensors M = 8"."""
        parts = []
        for key, value in place.items():
            name, unit = _name_and_unit(key, self._lengths_are_in_metres)
            short_name = name.partition(",")[0]
            value_text = value if isinstance(value, str) else plain_number(value)
            suffix = UNIT_SUFFIXES.get(unit, f" {unit}")
            parts.append(f"{short_name} = {value_text}{suffix}")
        return separator.join(parts)

    def name_at(self, stem: str, place: SweptValues) -> str:
        """Return a file name made of `stem` and the values of some swept keys, such as `spectra_snr_db_0`.

        A value that is not a short number or word is replaced by its position in the sweep, counted from 1.
        """
        parts = [stem]
        for key, value in place.items():
            safe_key = re.sub(r"[^\w.-]", "_", key)
            parts.append(safe_key[-MAX_KEY_LENGTH_IN_FILE_NAME:])
            if VALUE_ALLOWED_IN_FILE_NAME.fullmatch(str(value)):
                parts.append(str(value))
            else:
                parts.append(str(self.run.values_of(key).index(value) + 1))
        return "_".join(parts)


def _select_methods(run: Run, labels: Sequence[str]) -> list[MethodEntry]:
    """Return the run's methods that have these labels, in the given order. With no labels, return all of them."""
    by_label = {method.label: method for method in run.manifest.methods}
    if not labels:
        return list(by_label.values())
    for label in labels:
        if label not in by_label:
            raise InputError(f"the run has no method labelled `{label}`. {suggest(label, by_label)}")
    return [by_label[label] for label in labels]


def read_conditions(conditions: Sequence[str]) -> list[tuple[str, str]]:
    """Split each argument of `--where KEY=VALUE` into its key and its value."""
    pairs = []
    for condition in conditions:
        key, equals_sign, value = condition.partition("=")
        if not equals_sign:
            raise InputError(f"--where {condition}: write it as KEY=VALUE, such as snr_db=0.")
        pairs.append((key, value))
    return pairs


def _name_and_unit(key: str, lengths_are_in_metres: bool) -> tuple[str, str]:
    """Return the name and the unit that figures show for a swept key: `snr_db` gives ("SNR", "dB").

    A method's option has no unit: `methods.cadmm.rho` gives ("ρ of cadmm", "").
    """
    if key.startswith("methods."):
        method, _, option = key.removeprefix("methods.").rpartition(".")
        symbol = OPTION_SYMBOLS.get(option, option)
        name = f"{symbol} of {method}" if method else symbol
        return name, ""
    default_unit = "degrees" if key.endswith("_deg") else ""
    name, unit = QUANTITIES.get(key, (key, default_unit))
    if lengths_are_in_metres and unit == "wavelengths" and key.startswith(("array.", "sources.")):
        return name, "m"
    return name, unit
