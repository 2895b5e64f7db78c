"""The limit on memory, above which a study is refused before it starts."""

# It applies to one trial's data, and again to a method's dictionary. The value is a judgement: a higher one allows
# larger problems, but lets a mistyped size use up a laptop's memory.
MAX_BYTES = 4e9


def too_large(what: str, needed: float, fewer: str) -> str | None:
    """Return a message for the user if `needed` bytes are over the limit on memory, and otherwise None.

    `what` names the thing that needs the memory, such as "a trial". `fewer` names what to reduce, such as "snapshots".
    """
    if needed <= MAX_BYTES:
        return None
    return f"{what} would take {needed / 1e9:.1f} GB, and the limit is {MAX_BYTES / 1e9:.0f} GB. Use fewer {fewer}."
