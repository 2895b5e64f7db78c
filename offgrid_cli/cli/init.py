"""`offgrid init`: list the bundled configs, or copy one to start from."""

import re
from pathlib import Path

import click

from offgrid_cli.cli.console import print_table
from offgrid_cli.errors import InputError, RunError, suggest
from offgrid_cli.paths import bundled_configs
from offgrid_cli.shell import command_line

CODE_FILE = re.compile(r"function: \"?(\w+\.(?:py|m))\b")  # finds mine.py in `function: mine.py:estimate`


@click.command("init")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the bundled configs, or write the one called NAME to the current folder."""
    configs = bundled_configs()
    if name is None:
        rows = [(config_name, _description(path)) for config_name, path in configs.items()]
        print_table(("Name", "Study"), rows, text_columns=2, wrap=True)
        click.echo(f"\nNext:\n  {command_line('init', 'rmse_vs_snr')}")
        return
    stem = Path(name).stem.lower().replace("-", "_")
    if stem not in configs:
        raise InputError(f"there is no bundled config `{name}`. {suggest(stem, configs)}")
    config = configs[stem]
    code_files = [config.with_name(file_name) for file_name in CODE_FILE.findall(config.read_text("utf-8"))]
    _copy_to_current_folder([config, *code_files])
    click.echo(f"\nNext:\n  {command_line('run', config.name)}")


def _description(config: Path) -> str:
    """Return the comment on the first line of a bundled config, which says what it studies."""
    first_line = config.read_text("utf-8").partition("\n")[0]
    return first_line.lstrip("# ")


def _copy_to_current_folder(sources: list[Path]) -> None:
    """Copy files to the current folder. If any of them would overwrite something different, none is copied."""
    files = {Path(source.name): source.read_bytes() for source in sources}
    for path, content in files.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != content):
            raise InputError(f"{path} exists already, and is left as it is. Move it away, or use another folder.")
    for path, content in files.items():
        try:
            path.write_bytes(content)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}. Use another folder.") from None
        click.echo(f"Wrote {path}")
