"""Advice on how to finish or repair a run folder, which may have come from someone else."""

import re
from pathlib import Path

import yaml

from offgrid_cli.errors import InputError
from offgrid_cli.shell import command_line
from offgrid_cli.text import open_text


def resume_advice(folder: Path, effect: str) -> str:
    """Return a sentence with the command that resumes the run in `folder`, and a caution if that would run user code.

    `effect` ends the sentence by saying what the command does, as in "finishes it".
    """
    config = folder / "config.yaml"
    advice = f"`{command_line('run', config, '--out', folder, '--resume')}` {effect}."
    if _may_run_user_code(config):
        advice += " That runs the code which its config names under `function`: read it first, unless it is your own."
    return advice


def _may_run_user_code(config: Path) -> bool:
    """Return whether running a config file might run a user's code, which it would name under the key `function`.

    To be safe, any spelling such as `Function` counts, and so does a file that cannot be parsed. The config file is
    checked, and not the run's manifest, because the config is what would be run.
    """
    if not config.is_file():
        return False
    try:
        with open_text(config) as file:
            tokens = list(yaml.scan(file.read()))
    except (InputError, yaml.YAMLError):
        return True
    for token in tokens:
        if isinstance(token, yaml.ScalarToken):
            letters = re.sub("[^a-z]", "", token.value.lower())
            if letters == "function":
                return True
    return False
