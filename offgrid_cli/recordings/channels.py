"""Lists of channels as users write them, such as `1,2,5-7`. Users count from 1, and the code counts from 0."""

import re
from collections.abc import Sequence

from offgrid_cli.errors import InputError
from offgrid_cli.text import PLAIN_SIGNS

CHANNEL_RANGE = re.compile(r"(?P<first>\d{1,9})(?:[-:](?P<last>\d{1,9}))?")  # 5, 5-7 or 5:7


def parse_channels(text: str | None, available: int) -> list[int]:
    """Return the indices, from 0, of the channels that a text names, from 1: `1,5-7` gives [0, 4, 5, 6].

    The text's order is kept, and a range may run downwards. `available` is the number of channels in the file. If
    `text` is None, all the channels are chosen.
    """
    if text is None:
        return list(range(available))
    plain_text = text.translate(PLAIN_SIGNS).strip(" []")
    plain_text = re.sub(r"\s*([-:])\s*", r"\1", plain_text)  # `5 - 7` is one range.
    numbers: list[int] = []
    for part in re.split(r"[,;\s]+", plain_text):
        match = CHANNEL_RANGE.fullmatch(part)
        if not match:
            raise InputError(f"`{text}` is not a list of channels. Write it as 1-8 or 1,2,5-7.")
        first = int(match["first"])
        last = int(match["last"]) if match["last"] else first
        if min(first, last) < 1 or max(first, last) > available:
            raise InputError(f"there is no channel {part}: the file has channels 1 to {available}. Choose among them.")
        step = 1 if first <= last else -1
        numbers += range(first, last + step, step)
    if len(set(numbers)) < len(numbers):
        raise InputError(f"`{text}` names a channel twice. Name each once.")
    return [number - 1 for number in numbers]


def format_channels(channels: Sequence[int]) -> str:
    """Write the indices of channels as a user would type them, counted from 1: [0, 1, 2, 4] becomes "1-3,5"."""
    runs: list[list[int]] = []
    for channel in channels:
        number = channel + 1
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
