"""How much memory one thing may take."""

MAX_BYTES = 4e9  # for one trial's data, and again for a method's dictionary


def too_large(what: str, needed: float, fewer: str) -> str | None:
    if needed <= MAX_BYTES:
        return None
    return f"{what} would take {needed / 1e9:.1f} GB, and the limit is {MAX_BYTES / 1e9:.0f} GB. Use fewer {fewer}."
