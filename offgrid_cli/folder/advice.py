"""How to mend a run folder, which may have come from someone else."""

import re
from pathlib import Path

import yaml

from offgrid_cli.errors import InputError
from offgrid_cli.shell import typed
from offgrid_cli.text import open_text


def resume_advice(folder: Path, effect: str) -> str:
    config = folder / "config.yaml"
    advice = f"`{typed('run', config, '--out', folder, '--resume')}` {effect}."
    if _may_name_a_function(config):
        advice += " That runs the code which its config names under `function`: read it first, unless it is your own."
    return advice


def _may_name_a_function(config: Path) -> bool:
    """By config.yaml, which is what would run, whatever the manifest says. In doubt, it may."""
    if not config.is_file():
        return False
    try:
        with open_text(config) as file:
            tokens = list(yaml.scan(file.read()))
    except (InputError, yaml.YAMLError):
        return True
    words = (re.sub("[^a-z]", "", token.value.lower()) for token in tokens if isinstance(token, yaml.ScalarToken))
    return "function" in words
