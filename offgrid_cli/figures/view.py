"""Which part of a run is drawn, and which swept key goes where."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from offgrid_cli.errors import InputError, suggest, warn
from offgrid_cli.figures.style import looks_for, plain_number
from offgrid_cli.folder.csv_values import is_number
from offgrid_cli.folder.run import Run

Place = dict[str, Any]  # values of some swept keys

MOST_FIGURES = 12  # of one kind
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
    name: str
    caption: str
    figure: Figure


class View:
    """By default x is the numeric key with the most values, and each other key makes panels."""

    def __init__(
        self,
        run: Run,
        x: str | None = None,
        facets: Sequence[str] | None = None,
        methods: Sequence[str] = (),
        where: Sequence[tuple[str, str]] = (),
    ) -> None:
        self.run, recordings = run, run.manifest.config.get("recordings", {})
        self._in_metres = "wideband" in run.manifest.config or "frequency" in recordings or "band" in recordings
        self.values: dict[str, list[Any]] = {key: run.values_of(key) for key in run.swept}
        self.fixed = {self.key_named(key): self._value(self.key_named(key), text) for key, text in where}
        self.values |= {key: [value] for key, value in self.fixed.items()}
        varied = [key for key, values in self.values.items() if len(values) > 1]
        self.fixed |= {key: values[0] for key, values in self.values.items() if len(values) == 1}
        self.x = self.key_named(x) if x else max(varied, key=self._fitness_as_x, default=None)
        rest = [key for key in varied if key != self.x]
        self.facets = rest if facets is None else [self.key_named(key) for key in facets if key != "none"]
        if self.x in self.facets:
            if x or len(varied) == len(self.facets):
                raise InputError(f"`{self.x}` cannot make both the x axis and the panels. Choose another --x.")
            self.x = max((key for key in varied if key not in self.facets), key=self._fitness_as_x)
        self.lines = [key for key in varied if key != self.x and key not in self.facets]
        self.looks = looks_for(run.manifest.methods)
        known = {method.label: method for method in run.manifest.methods}
        for label in methods:
            if label not in known:
                raise InputError(f"the run has no method labelled `{label}`. {suggest(label, known)}")
        self.methods = [known[label] for label in methods or known]

    def is_numeric(self, key: str) -> bool:
        return not isinstance(self.values[key][0], str)

    def places(self, keys: Sequence[str]) -> list[Place]:
        return [dict(zip(keys, values, strict=True)) for values in product(*(self.values[key] for key in keys))]

    def rows(self, table: pd.DataFrame, place: Place | None = None) -> pd.DataFrame:
        """The rows in view, at a place."""
        for key, value in (self.fixed | (place or {})).items():
            table = table[table[key] == value]
        return table[table["method"].isin([method.label for method in self.methods])] if "method" in table else table

    def each_point(self, table: pd.DataFrame, what: str) -> Iterator[tuple[Place, pd.DataFrame]]:
        """For figures that show one point each."""
        places = self.places(self.run.swept) if len(table) else []
        if len(places) > MOST_FIGURES:
            warn(f"{what} are drawn for the first {MOST_FIGURES} of {len(places)} points. Choose others with --where.")
        for place in places[:MOST_FIGURES]:
            if len(rows := self.rows(table, place)):
                yield place, rows

    def axis_label(self, key: str) -> str:
        name, unit = quantity(key, self._in_metres)
        return f"{name} ({unit})" if unit else name

    def describe(self, place: Place, separator: str = ", ") -> str:
        parts = []
        for key, value in place.items():
            name, unit = quantity(key, self._in_metres)
            suffix = {"": "", "degrees": "°", "wavelengths": " λ"}.get(unit, f" {unit}")
            parts.append(
                f"{name.partition(',')[0]} = {value if isinstance(value, str) else plain_number(value)}{suffix}"
            )
        return separator.join(parts)

    def name_at(self, stem: str, place: Place) -> str:
        """A file name. Values that are not plain numbers or words go by their position in the sweep."""
        parts = [stem]
        for key, value in place.items():
            plain = re.fullmatch(r"[A-Za-z0-9.+-]{1,20}", str(value))
            parts += [
                re.sub(r"[^\w.-]", "_", key)[-40:],
                str(value if plain else self.run.values_of(key).index(value) + 1),
            ]
        return "_".join(parts)

    def _fitness_as_x(self, key: str) -> tuple[bool, int, bool]:
        return self.is_numeric(key) and key != "seed", len(self.values[key]), key == "snr_db"

    def key_named(self, spelling: str) -> str:
        swept = self.run.swept
        for found in (
            [key for key in swept if key == spelling],
            [key for key in swept if f".{key}".lower().endswith(f".{spelling}".lower())],
        ):
            if len(found) == 1:
                return found[0]
        raise InputError(
            f"the run does not sweep `{spelling}`. {suggest(spelling, swept) if swept else 'Leave it out.'}"
        )

    def _value(self, key: str, text: str) -> Any:
        for value in self.values[key]:
            if str(value).replace(" ", "") == text.replace(" ", "") or (is_number(text) and value == float(text)):
                return value
        raise InputError(f"`{key}` is never {text} in this run. Choose from: {', '.join(map(str, self.values[key]))}.")


def read_conditions(conditions: Sequence[str]) -> list[tuple[str, str]]:
    for condition in conditions:
        if "=" not in condition:
            raise InputError(f"--where {condition}: write it as KEY=VALUE, such as snr_db=0.")
    return [condition.partition("=")[::2] for condition in conditions]


def quantity(key: str, in_metres: bool) -> tuple[str, str]:
    """A swept key's name and unit."""
    if key.startswith("methods."):
        owner, _, option = key.removeprefix("methods.").rpartition(".")
        symbol = {"mu": "μ", "eta": "η", "rho": "ρ", "epsilon": "ε"}.get(option, option)
        return f"{symbol} of {owner}" if owner else symbol, ""
    name, unit = QUANTITIES.get(key, (key, "degrees" if key.endswith("_deg") else ""))
    return name, "m" if in_metres and unit == "wavelengths" and key.startswith("array.") else unit
