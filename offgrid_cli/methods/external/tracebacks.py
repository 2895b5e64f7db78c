"""An error in a user's code as one line of text."""

import sys
import traceback
from pathlib import Path

LONGEST_MESSAGE = 500  # characters. It is stored for every failed trial.


def describe_error(error: BaseException) -> str:
    """Return the error's type and message, and the last line of the user's own file that it passed through."""
    text = f"{type(error).__name__}: {error}"[:LONGEST_MESSAGE]
    not_the_users = (str(Path(__file__).parents[2]), "<", sys.base_prefix)
    frames = traceback.extract_tb(error.__traceback__)
    foreign = [frame for frame in frames if not frame.filename.startswith(not_the_users)]
    if not foreign:
        return text
    # The first such file is the user's. Later ones may belong to libraries that it calls.
    last = [frame for frame in foreign if frame.filename == foreign[0].filename][-1]
    return f"{text} ({Path(last.filename).name}, line {last.lineno})"
