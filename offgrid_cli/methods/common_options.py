"""The options that every method takes."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, ConfigDict, PositiveInt, TypeAdapter, ValidationError

from offgrid_cli.options import OptionSet, flag_or, option


def _check_sub_array(value: Any) -> Any:
    """Check the option `smooth`, and return it as a number of sensors, such as 6, or as two sides, such as [3, 4].

    None means no smoothing. The check is written by hand, because for the type `int | list` pydantic could complain
    that a bad list is not an integer.
    """
    if value is None:
        return None
    advice = "give a whole number of at least 2, or on a rectangle two sides, as in [3, 4]"
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    given_sides = value if is_pair else [value]
    try:
        sides = [TypeAdapter(PositiveInt).validate_python(side) for side in given_sides]
    except ValidationError:
        raise ValueError(advice) from None
    if max(sides) < 2:
        raise ValueError(advice)
    return sides if is_pair else sides[0]


Coarray = Annotated[bool | Literal["direct"], flag_or("direct")]
COARRAY_HELP = "Work on the uniform line that a sparse array's lags fill: smoothed, or with `direct` as they stand."


class Options(OptionSet):
    """The options that every method takes. They are applied before its `estimate` is called.

    To give a method options of its own, subclass this with an annotated field for each, and name the subclass as the
    method's `options_type`. It is a pydantic model, so `pydantic.Field` adds limits and a description for the help.

    Examples
    --------
    >>> import offgrid_cli as og
    >>> class LoadingOptions(og.Options):
    ...     loading: float = 0.01
    >>> LoadingOptions(smooth=6).loading
    0.01
    """

    model_config = ConfigDict(populate_by_name=True)  # A config goes by a field's name, even if it has an alias.

    count: Literal["known", "aic", "mdl", "sorte", "auto"] = option(
        "known", "Be told K, or count it by this rule; auto is the method's likelihood, or else MDL or SORTE."
    )
    smooth: Annotated[Any, AfterValidator(_check_sub_array)] = option(
        None, "Spatial smoothing: average over sub-arrays of this many sensors; on a rectangle, a side or two sides."
    )
    forward_backward: bool = option(False, "Average the covariance with its reversed conjugate.")
    coarray: Coarray = option(False, COARRAY_HELP)
    band: tuple[float, float] | None = option(None, "Use only these frequencies of a band, in Hz, ends included.")
    bins: int | None = option(None, "Use at most this many of them, evenly spread.", ge=1)
