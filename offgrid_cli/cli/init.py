import re
from pathlib import Path

import click

from offgrid_cli.cli.console import print_table
from offgrid_cli.errors import InputError, RunError, suggest
from offgrid_cli.paths import bundled_configs
from offgrid_cli.shell import typed


@click.command("init")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the bundled configs, or write the one called NAME to the current folder."""
    configs = bundled_configs()
    if name is None:
        rows = [(key, path.read_text("utf-8").partition("\n")[0].lstrip("# ")) for key, path in configs.items()]
        print_table(("Name", "Study"), rows, 2, wrap=True)
        click.echo(f"\nNext:\n  {typed('init', 'rmse_vs_snr')}")
        return
    stem = Path(name).stem.lower().replace("-", "_")
    if stem not in configs:
        raise InputError(f"there is no bundled config `{name}`. {suggest(stem, configs)}")
    config = configs[stem]
    beside = re.findall(r"function: \"?(\w+\.(?:py|m))\b", config.read_text("utf-8"))
    files = {Path(source.name): source.read_bytes() for source in (config, *map(config.with_name, beside))}
    for path, content in files.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != content):
            raise InputError(f"{path} exists already, and is left as it is. Move it away, or use another folder.")
    for path, content in files.items():
        try:
            path.write_bytes(content)
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}. Use another folder.") from None
        click.echo(f"Wrote {path}")
    click.echo(f"\nNext:\n  {typed('run', config.name)}")
