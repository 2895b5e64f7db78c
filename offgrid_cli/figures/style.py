"""The look of every figure.

A method has the same colour, marker and dashes in every figure, and any two methods also differ when printed in grey.
All sizes are in inches. They and the limits below are judgements of what is legible on a page of a paper.
"""

import io
import math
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

SOLID = "-"
DASHED = (0, (4, 1.5))
DOTTED = (0, (1, 1.2))
DASH_DOT = "-."
LONG_DASHED = (0, (7, 2))
DASH_DOTS = (0, (4, 1, 1, 1, 1, 1))
DASHES = (SOLID, DASHED, DOTTED, DASH_DOT, LONG_DASHED, DASH_DOTS)
FAILURE_COLOUR = "#c00000"
TRUTH = {"color": "0.35", "linestyle": DOTTED, "linewidth": 0.9, "zorder": 1}  # the line that marks a true angle
PNG_DPI = 200
FORMATS = ("png", "pdf", "svg")
DEFAULT_FONT = "DejaVu Sans"  # It comes with Matplotlib.

SINGLE_PANEL_WIDTH = 5.6
MULTI_PANEL_WIDTH = 7.2  # about the text width of a two-column page
MAX_PANEL_COLUMNS = 3
SINGLE_ROW_HEIGHT = 2.7
STACKED_ROW_HEIGHT = 2.0
LABEL_MARGIN_HEIGHT = 0.5

# Approximate sizes in a legend, at its font size of 8 points.
LEGEND_CHARACTER_WIDTH = 0.064
LEGEND_SAMPLE_WIDTH = 0.55  # the sample of the line before a label, and the gap between columns
LEGEND_SAMPLE_AND_MARGINS_WIDTH = 0.7
LEGEND_ROW_HEIGHT = 0.18
FIRST_WIDE_CHARACTER = 0x2E80  # The Chinese, Japanese and Korean characters start here. They are twice as wide.

# The ticks of a log axis depend on the ratio of its ends. Below the first ratio they are evenly spaced, because too few
# of 1, 2, 5, 10, … would be in range. Below the second (or on a narrow panel, the third) they are at those numbers.
EVEN_TICKS_BELOW_RATIO = 6
TICKS_1_2_5_BELOW_RATIO = 1000
SPARSE_TICKS_1_2_5_BELOW_RATIO = 30
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Look(NamedTuple):
    """How one method's curves are drawn."""

    color: str
    marker: str
    linestyle: Any
    filled: bool = False
    """Whether the marker is filled."""

    def line(self, **changes: Any) -> dict[str, Any]:
        """Return the keyword arguments for Matplotlib's `plot` that give a curve this colour, marker and dashes.

        `changes` add further keywords or replace these, as in `look.line(linestyle="")` for markers without a line.
        """
        keywords = {
            "color": self.color,
            "marker": self.marker,
            "linestyle": self.linestyle,
            "markerfacecolor": self.color if self.filled else "none",
        }
        return keywords | changes


LOOKS = {
    "cvx": Look("#555555", "o", SOLID),
    "cadmm": Look("#0072b2", "s", DASHED),
    "aspg-l1": Look("#d55e00", "^", SOLID),
    "aspg-l2": Look("#56a9de", "v", DASHED),
    "egt": Look("#009e73", "D", DASH_DOT),
    "sdco": Look("#b58900", "<", DASHED),
    "sdco-ct": Look("#882255", ">", LONG_DASHED),
    "mlfbf": Look("#e69f00", "p", DASH_DOTS),
    "music": Look("#cc79a7", "x", SOLID),
    "active-set": Look("#332288", "s", SOLID, filled=True),
    "sparse-ml": Look("#cc1133", "o", SOLID, filled=True),
    "bartlett": Look("#999933", "1", DOTTED),
    "capon": Look("#8c564b", "2", DASH_DOT),
    "coarray-music": Look("#aa4499", "X", DASHED),
    "root-music": Look("#117733", "+", DASHED),
    "esprit": Look("#44aa99", "d", DOTTED),
    "spice": Look("#ee7733", "h", LONG_DASHED),
    "sbl": Look("#6699cc", "P", DASH_DOTS),
    "ogsbi": Look("#7b3fbf", "*", DASH_DOT),
    "l1-svd": Look("#667700", "v", LONG_DASHED, filled=True),
    "min-norm": Look("#bb5566", "3", DASH_DOT),
    "unitary-esprit": Look("#228877", "d", DASHED, filled=True),
    "wsf": Look("#004488", "p", LONG_DASHED, filled=True),
    "pr-dml": Look("#997700", "4", DASH_DOTS),
    "pr-wsf": Look("#994455", "X", DOTTED, filled=True),
    "iaa": Look("#5577aa", "h", DASHED, filled=True),
    "omp": Look("#b34d00", "8", DASHED, filled=True),
    "spa": Look("#dd3399", "*", SOLID, filled=True),
    "anm": Look("#cc6600", "P", DOTTED, filled=True),
    "struct-cov-ml": Look("#663399", "H", DASH_DOT),
    "nomp": Look("#666666", "8", DASH_DOTS),
    "srp-phat": Look("#dd8800", "^", DOTTED, filled=True),
    "cssm": Look("#0099bb", "D", DASHED, filled=True),
    "waves": Look("#775511", "<", DASH_DOT, filled=True),
    "tops": Look("#448844", ">", DASH_DOTS, filled=True),
    "direct-path": Look("#aa3377", "H", SOLID, filled=True),
}
SPARE_COLOURS = ("#0044bb", "#e66100", "#008877", "#aa22aa", "#663300", "#5d8aa8", "#222222")
SPARE_MARKERS = ("D", "^", "P", "*", "p", "<", "X", ">", "h")

MATPLOTLIB_SETTINGS: dict[str, Any] = {
    "font.size": 9, "axes.titlesize": 9, "figure.titlesize": 10, "legend.fontsize": 8, "legend.frameon": False,
    "legend.handlelength": 3.2, "legend.columnspacing": 1.4, "lines.linewidth": 1.1, "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.9, "axes.spines.top": False, "axes.spines.right": False, "axes.grid": True,
    "grid.color": "0.9", "grid.linewidth": 0.6, "axes.axisbelow": True, "pdf.fonttype": 42,
    "svg.hashsalt": "offgrid", "text.parse_math": False, "axes.formatter.useoffset": False,
}  # fmt: skip


def looks_for(methods: Sequence[MethodEntry]) -> dict[str, Look]:
    """Return the look (colour, marker and dashes) of each method of a run, by the method's label.

    Each built-in method has a standard look in LOOKS. If a run lists `music` twice, that look goes to the entry whose
    label is "music", or else to the first entry. The other entries, and users' functions, get spare looks.
    """
    standard_labels: dict[str | None, str] = {}
    for method in methods:
        if method.name not in standard_labels or method.label == method.name:
            standard_labels[method.name] = method.label
    looks = {}
    num_spares_used = 0
    for method in methods:
        if method.name in LOOKS and standard_labels[method.name] == method.label:
            looks[method.label] = LOOKS[method.name]
        else:
            looks[method.label] = _spare_look(num_spares_used)
            num_spares_used += 1
    return looks


def _spare_look(index: int) -> Look:
    """Return a colour, marker and dashes for a method that has no standard ones. `index` counts such methods from 0.

    The lists of colours, markers and dashes have different lengths, so their combinations repeat only rarely.
    """
    return Look(
        color=SPARE_COLOURS[index % len(SPARE_COLOURS)],
        marker=SPARE_MARKERS[index % len(SPARE_MARKERS)],
        linestyle=DASHES[(index + 1) % len(DASHES)],
        filled=True,
    )


@contextmanager
def styled(texts: Iterable[str] = ()) -> Iterator[None]:
    """Apply offgrid's Matplotlib settings within a `with` block. Figures must be both drawn and saved inside it.

    `texts` are the user's labels. Fonts are chosen so that all their characters can be shown.
    """
    families = _font_families_for(texts)
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()  # A user's matplotlibrc must not change a published figure.
        matplotlib.rcParams.update(MATPLOTLIB_SETTINGS | {"font.family": families})  # type: ignore[arg-type]
        # Many fallback fonts cannot be embedded in a PDF as TrueType (font type 42). Type 3 stores any font as shapes.
        if len(families) > 1:
            matplotlib.rcParams["pdf.fonttype"] = 3
        warnings.filterwarnings("ignore", "Glyph .* missing")  # We have already given one warning for all of them.
        yield


def _font_families_for(texts: Iterable[str]) -> list[str]:
    """Return the names of the fonts that are needed to show all characters of `texts`, starting with the default.

    If the default font lacks some characters, installed fonts that have them are registered with Matplotlib and added
    to the list. A warning names any characters that no installed font has.
    """
    families = [DEFAULT_FONT]
    non_ascii = {character for text in texts for character in text if not character.isascii()}
    if not non_ascii:
        return families
    missing = _characters_missing_from(font_manager.findfont(DEFAULT_FONT), non_ascii)
    if not missing:
        return families
    for path in sorted(font_manager.findSystemFonts(), key=_font_preference):
        still_missing = _characters_missing_from(path, missing)
        if still_missing == missing:
            continue
        try:
            font_manager.fontManager.addfont(path)
        except (NotImplementedError, RuntimeError):  # Matplotlib cannot use a bitmap font.
            continue
        families.append(font_manager.get_font(path).family_name)
        missing = still_missing
        if not missing:
            return families
    warn(
        f"no installed font has {''.join(sorted(missing))}, so figures show boxes. Install one, such as Noto Sans CJK."
    )
    return families


def _font_preference(path: str) -> tuple[bool, bool, str]:
    """Return a sort key for font files that puts regular weights first, and among those the sans-serif fonts."""
    return "Regular" not in path, "Sans" not in path, path


def _characters_missing_from(font_path: str, characters: set[str]) -> set[str]:
    """Return those of `characters` that the font does not have. A font that cannot be read has none."""
    try:
        code_points = font_manager.get_font(font_path).get_charmap()
    except (RuntimeError, OSError):
        return characters
    return {character for character in characters if ord(character) not in code_points}


def _num_columns(num_panels: int) -> int:
    """Return how many panels stand side by side in a figure. Four panels make a square."""
    if num_panels == 4:
        return 2
    return min(num_panels, MAX_PANEL_COLUMNS)


def panels(count: int, height: float = 3.4, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of `count` panels (Matplotlib `Axes`). Return it, and the panels row by row.

    `height`, in inches, is used only for a single panel. `sharing` may have `sharex=True` or `sharey=True`, which gives
    all panels the same range on that axis.
    """
    columns = _num_columns(count)
    rows = math.ceil(count / columns)
    if count == 1:
        size = (SINGLE_PANEL_WIDTH, height)
    else:
        row_height = SINGLE_ROW_HEIGHT if rows == 1 else STACKED_ROW_HEIGHT
        size = (MULTI_PANEL_WIDTH, LABEL_MARGIN_HEIGHT + row_height * rows)
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())
    for unused in range(count, len(axes)):
        axes[unused].remove()
        panel_above = axes[unused - columns]  # It is now the lowest of its column, and needs the tick labels.
        panel_above.xaxis.set_tick_params(labelbottom=True)
    return figure, axes[:count]


def label_axes(axes: Sequence[Axes], x: str, y: str) -> None:
    """Label a grid of panels: write `x` below the lowest panel of each column, and `y` beside the first column."""
    columns = _num_columns(len(axes))
    for index, panel in enumerate(axes):
        is_lowest = index >= len(axes) - columns
        is_leftmost = index % columns == 0
        panel.set_xlabel(x if is_lowest else "")
        panel.set_ylabel(y if is_leftmost else "")


def log_axis(panel: Axes, which: str, sparse: bool = False) -> None:
    """Give the panel's "x" or "y" axis a log scale, labelled with plain numbers. Call it after the data are drawn.

    The ticks depend on the range of the data. They are evenly spaced in a narrow range, at 1, 2, 5, 10, … in a wider
    one, and at powers of ten in the widest. `sparse` asks for fewer ticks, for a narrow panel.
    """
    if which == "x":
        panel.set_xscale("log", nonpositive="mask")
        low, high = panel.get_xlim()
    else:
        panel.set_yscale("log", nonpositive="mask")
        low, high = panel.get_ylim()
    axis = panel.xaxis if which == "x" else panel.yaxis
    ratio_limit = SPARSE_TICKS_1_2_5_BELOW_RATIO if sparse else TICKS_1_2_5_BELOW_RATIO
    if high < EVEN_TICKS_BELOW_RATIO * low:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    elif high < ratio_limit * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=10))
    else:
        axis.set_major_locator(LogLocator(subs=(1,), numticks=10))
    axis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value)))
    axis.set_minor_formatter(NullFormatter())


def plain_number(value: float) -> str:
    """Format a number for a figure, as in 0.02, −5, 10⁻⁶ or 2×10⁷."""
    mantissa, _, exponent = f"{value:g}".partition("e")
    if not exponent:
        return mantissa.replace("-", "−")
    power = str(int(exponent)).translate(SUPERSCRIPTS)
    return f"10{power}" if mantissa == "1" else f"{mantissa}×10{power}"


def legend_below(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """Put a legend of (line, label) entries below the panels, where it covers no data. The figure grows to hold it."""
    if not entries:
        return
    handles, labels = zip(*entries, strict=True)
    width, height = figure.get_size_inches()
    label_width = LEGEND_CHARACTER_WIDTH * max(map(_width_in_characters, labels))
    columns_that_fit = max(int(width // (LEGEND_SAMPLE_WIDTH + label_width)), 1)
    rows = math.ceil(len(labels) / columns_that_fit)
    columns = math.ceil(len(labels) / rows)  # The fewest columns for that many rows, so that the rows are even.
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)
    figure.set_size_inches(max(width, LEGEND_SAMPLE_AND_MARGINS_WIDTH + label_width), height + LEGEND_ROW_HEIGHT * rows)


def _width_in_characters(label: str) -> int:
    """Return the length of a label, counting each Chinese, Japanese or Korean character twice."""
    return sum(2 if ord(character) >= FIRST_WIDE_CHARACTER else 1 for character in label)


def render(figure: Figure, kind: str) -> bytes:
    """Return the figure as the content of a "png", "pdf" or "svg" file.

    Metadata that could vary, such as the date, are left out, so that the same run gives the same bytes.
    """
    varying_metadata = {"png": "Software", "pdf": "CreationDate", "svg": "Date"}
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=PNG_DPI, metadata={varying_metadata[kind]: None})
    figure.set_layout_engine("none")  # Freeze the layout, so that any further format gets the same one.
    return buffer.getvalue()
