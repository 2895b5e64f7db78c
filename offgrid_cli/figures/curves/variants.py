"""Several curves for one method in one panel, which differ in a swept key that is neither on the x axis nor a facet."""

from typing import Any, NamedTuple

from offgrid_cli.figures import style
from offgrid_cli.figures.view import SweptValues, View


class Variant(NamedTuple):
    """One combination of values of the swept keys in `view.lines`. Every method has one curve for each variant."""

    values: SweptValues
    number: int
    """Its position among the variants, counted from 0."""
    label_suffix: str
    """What the legend adds to the name of a method or a bound, such as ", Sensors M = 6"."""
    line_style: dict[str, Any]
    """Keywords for Matplotlib's `plot`, with the dashes that tell it from the other variants."""


def variants_of(view: View) -> list[Variant]:
    """Return the variants of a figure. Each method gets one curve for each variant, with that variant's dashes.

    A variant is one combination of values of the swept keys in `view.lines`, such as {"array.M": 6}. If there are no
    such keys, there is a single variant that changes nothing.
    """
    if not view.lines:
        return [Variant(values={}, number=0, label_suffix="", line_style={})]
    variants = []
    for number, values in enumerate(view.places(view.lines)):
        dashes = style.DASHES[number % len(style.DASHES)]
        variants.append(Variant(values, number, f", {view.describe(values)}", {"linestyle": dashes}))
    return variants
