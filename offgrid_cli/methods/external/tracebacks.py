"""An error in a user's code as one line of text."""

import sys
import traceback
from pathlib import Path

LONGEST_MESSAGE = 500  # characters. It is stored for every failed trial.


def describe_error(error: BaseException) -> str:
    """Return an error's type and message, with the last line of the user's own file that its traceback shows.

    An example is "ZeroDivisionError: division by zero (mine.py, line 3)".
    """
    text = f"{type(error).__name__}: {error}"[:LONGEST_MESSAGE]
    # These are offgrid's own files, code without a file such as <string>, and Python's installation.
    ignored_prefixes = (str(Path(__file__).parents[2]), "<", sys.base_prefix)
    frames = traceback.extract_tb(error.__traceback__)
    outside_frames = [frame for frame in frames if not frame.filename.startswith(ignored_prefixes)]
    if not outside_frames:
        return text
    # The first such file is the user's. Later ones may belong to libraries that it calls.
    last = [frame for frame in outside_frames if frame.filename == outside_frames[0].filename][-1]
    return f"{text} ({Path(last.filename).name}, line {last.lineno})"
