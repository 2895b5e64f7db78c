"""The look of every figure. A method keeps its colour, marker and dashes everywhere, and any two differ in grey."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from offgrid_cli.errors import warn
from offgrid_cli.folder.manifest import MethodEntry

SOLID, DASHED, DOTTED, DASH_DOT, LONG, DASH_DOTS = (
    "-",
    (0, (4, 1.5)),
    (0, (1, 1.2)),
    "-.",
    (0, (7, 2)),
    (0, (4, 1, 1, 1, 1, 1)),
)
DASHES = (SOLID, DASHED, DOTTED, DASH_DOT, LONG, DASH_DOTS)
FAILURE_COLOUR = "#c00000"
TRUTH = {"color": "0.35", "linestyle": DOTTED, "linewidth": 0.9, "zorder": 1}
PNG_DPI = 200
FORMATS = ("png", "pdf", "svg")


class Look(NamedTuple):
    color: str
    marker: str
    linestyle: Any
    filled: bool = False

    def line(self, **changes: Any) -> dict[str, Any]:
        face = self.color if self.filled else "none"
        return {
            "color": self.color,
            "marker": self.marker,
            "linestyle": self.linestyle,
            "markerfacecolor": face,
        } | changes


LOOKS = {
    "cvx": Look("#555555", "o", SOLID),
    "cadmm": Look("#0072b2", "s", DASHED),
    "aspg-l1": Look("#d55e00", "^", SOLID),
    "aspg-l2": Look("#56a9de", "v", DASHED),
    "egt": Look("#009e73", "D", DASH_DOT),
    "sdco": Look("#b58900", "<", DASHED),
    "sdco-ct": Look("#882255", ">", LONG),
    "mlfbf": Look("#e69f00", "p", DASH_DOTS),
    "music": Look("#cc79a7", "x", SOLID),
    "active-set": Look("#332288", "s", SOLID, True),
    "sparse-ml": Look("#cc1133", "o", SOLID, True),
    "bartlett": Look("#999933", "1", DOTTED),
    "capon": Look("#8c564b", "2", DASH_DOT),
    "coarray-music": Look("#aa4499", "X", DASHED),
    "root-music": Look("#117733", "+", DASHED),
    "esprit": Look("#44aa99", "d", DOTTED),
    "spice": Look("#ee7733", "h", LONG),
    "sbl": Look("#6699cc", "P", DASH_DOTS),
    "ogsbi": Look("#7b3fbf", "*", DASH_DOT),
    "l1-svd": Look("#667700", "v", LONG, True),
    "min-norm": Look("#bb5566", "3", DASH_DOT),
    "unitary-esprit": Look("#228877", "d", DASHED, True),
    "wsf": Look("#004488", "p", LONG, True),
    "pr-dml": Look("#997700", "4", DASH_DOTS),
    "pr-wsf": Look("#994455", "X", DOTTED, True),
    "iaa": Look("#5577aa", "h", DASHED, True),
    "spa": Look("#dd3399", "*", SOLID, True),
    "anm": Look("#cc6600", "P", DOTTED, True),
    "struct-cov-ml": Look("#663399", "H", DASH_DOT),
    "nomp": Look("#666666", "8", DASH_DOTS),
    "srp-phat": Look("#dd8800", "^", DOTTED, True),
    "cssm": Look("#0099bb", "D", DASHED, True),
    "waves": Look("#775511", "<", DASH_DOT, True),
    "tops": Look("#448844", ">", DASH_DOTS, True),
    "direct-path": Look("#aa3377", "H", SOLID, True),
}
SPARE_COLOURS = ("#0044bb", "#e66100", "#008877", "#aa22aa", "#663300", "#5d8aa8", "#222222")
SPARE_MARKERS = ("D", "^", "P", "*", "p", "<", "X", ">", "h")

RC: dict[str, Any] = {
    "font.size": 9, "axes.titlesize": 9, "figure.titlesize": 10, "legend.fontsize": 8, "legend.frameon": False,
    "legend.handlelength": 3.2, "legend.columnspacing": 1.4, "lines.linewidth": 1.1, "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.9, "axes.spines.top": False, "axes.spines.right": False, "axes.grid": True,
    "grid.color": "0.9", "grid.linewidth": 0.6, "axes.axisbelow": True, "pdf.fonttype": 42,
    "svg.hashsalt": "offgrid", "text.parse_math": False, "axes.formatter.useoffset": False,
}  # fmt: skip


def looks_for(methods: Sequence[MethodEntry]) -> dict[str, Look]:
    """By label. A method's own look goes to its plainest entry; variants and users' functions get spare ones."""
    owners = {method.name: method.label for method in reversed(methods)}
    owners |= {method.name: method.label for method in methods if method.label == method.name}
    looks, spare = {}, 0
    for method in methods:
        if method.name in LOOKS and owners[method.name] == method.label:
            looks[method.label] = LOOKS[method.name]
        else:
            colour, marker = (
                SPARE_COLOURS[spare % len(SPARE_COLOURS)],
                SPARE_MARKERS[spare % len(SPARE_MARKERS)],
            )
            looks[method.label] = Look(colour, marker, DASHES[(spare + 1) % len(DASHES)], True)
            spare += 1
    return looks


@contextmanager
def styled(texts: Iterable[str] = ()) -> Iterator[None]:
    """Draw and save inside this. `texts` are the user's words, for which a font is sought."""
    families = ["DejaVu Sans"]
    letters = {letter for text in texts for letter in text if not letter.isascii()}
    letters = _not_in(font_manager.findfont(families[0]), letters)
    for path in sorted(font_manager.findSystemFonts(), key=_font_preference) if letters else ():
        if letters and (left := _not_in(path, letters)) != letters:
            try:
                font_manager.fontManager.addfont(path)
            except (NotImplementedError, RuntimeError):  # a bitmap font
                continue
            families.append(font_manager.get_font(path).family_name)
            letters = left
    if letters:
        warn(
            f"no installed font has {''.join(sorted(letters))}, so figures show boxes. "
            "Install one, such as Noto Sans CJK."
        )
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()  # a user's matplotlibrc must not change a published figure
        matplotlib.rcParams.update(RC | {"font.family": families})  # type: ignore[arg-type]
        if len(families) > 1:  # many such fonts are not TrueType, and cannot be embedded as it
            matplotlib.rcParams["pdf.fonttype"] = 3
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _font_preference(path: str) -> tuple[bool, bool, str]:
    return "Regular" not in path, "Sans" not in path, path


def _not_in(font: str, letters: set[str]) -> set[str]:
    try:
        known = font_manager.get_font(font).get_charmap() if letters else {}
    except (RuntimeError, OSError):
        return letters
    return {letter for letter in letters if ord(letter) not in known}


def panels(count: int, height: float = 3.4, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, at most three abreast."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    size = (5.6, height) if count == 1 else (7.2, 0.5 + (2.7 if rows == 1 else 2.0) * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for spare, above in zip(axes[count:], axes[count - columns :], strict=False):
        spare.remove()
        above.xaxis.set_tick_params(labelbottom=True)
    return figure, axes[:count]


def label_axes(axes: Sequence[Axes], x: str, y: str) -> None:
    """Along the bottom and the left of the panels."""
    columns = 2 if len(axes) == 4 else min(len(axes), 3)
    for index, panel in enumerate(axes):
        panel.set_xlabel(x if index >= len(axes) - columns else "")
        panel.set_ylabel("" if index % columns else y)


def log_axis(panel: Axes, which: str, sparse: bool = False) -> None:
    """A log scale with plain numbers, at 1, 2 and 5 where the range is short. Call it after the data are drawn."""
    axis = getattr(panel, f"{which}axis")
    getattr(panel, f"set_{which}scale")("log", nonpositive="mask")
    low, high = getattr(panel, f"get_{which}lim")()
    steps = (1, 2, 5) if high < (30 if sparse else 1000) * low else (1,)
    axis.set_major_locator(
        MaxNLocator(4, steps=[1, 2, 5, 10]) if high < 6 * low else LogLocator(subs=steps, numticks=10)
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value)))
    axis.set_minor_formatter(NullFormatter())


def plain_number(value: float) -> str:
    mantissa, _, exponent = f"{value:g}".partition("e")
    if not exponent:
        return mantissa.replace("-", "−")
    power = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"10{power}" if mantissa == "1" else f"{mantissa}×10{power}"


def legend_below(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """Outside the axes, where it covers nothing. The figure grows to hold it."""
    if not entries:
        return
    handles, labels = zip(*entries, strict=True)
    width, height = figure.get_size_inches()
    widest = max(sum(2 if ord(letter) > 0x2E7F else 1 for letter in label) for label in labels)
    columns = int(min(max(width // (0.55 + 0.064 * widest), 1), len(labels)))
    rows = -(-len(labels) // columns)
    figure.legend(handles, labels, loc="outside lower center", ncols=-(-len(labels) // rows))
    figure.set_size_inches(max(width, 0.7 + 0.064 * widest), height + 0.18 * rows)


def render(figure: Figure, kind: str) -> bytes:
    """Without dates, so that the same run gives the same bytes."""
    undated: dict[str, dict[str, Any]] = {
        "png": {"Software": None},
        "pdf": {"CreationDate": None},
        "svg": {"Date": None},
    }
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=PNG_DPI, metadata=undated[kind])
    figure.set_layout_engine("none")  # laid out once, for every format
    return buffer.getvalue()
