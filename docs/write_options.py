"""Writes options.md from the declarations that also check a config. Run it with `make docs`."""

from pathlib import Path

from pydantic import BaseModel

from offgrid_cli.methods.common_options import Options
from offgrid_cli.methods.registry import METHODS, method_type
from offgrid_cli.options import option_rows
from offgrid_cli.study.config import Config
from offgrid_cli.study.reading.validation import section_of

PAGE = Path(__file__).with_name("options.md")


def table(rows: list[tuple[str, str, str, str]]) -> str:
    lines = ["| Key | Default | Values | Meaning |", "|---|---|---|---|"]
    lines += [f"| `{name}` | {' | '.join(rest)} |" for name, *rest in rows]
    return "\n".join(lines) if rows else "No options of its own."


def sections(model: type[BaseModel], prefix: str = "") -> list[str]:
    inner = {name: section for name in model.model_fields if (section := section_of(model, name))}
    parts = [table([row for row in option_rows(model) if row[0] not in inner])]
    for name, section in inner.items():
        parts += [f"### `{prefix}{name}`", model.model_fields[name].description, *sections(section, f"{name}.")]
    return parts


def page() -> str:
    common = option_rows(Options)
    parts = ["# Keys and options", "Written by `make docs` from the code.", "## Config keys", *sections(Config)]
    parts += ["## Methods", "Every method takes these:", table(common)]
    for name in METHODS:
        kind = method_type(name)
        own = [row for row in option_rows(kind.options_type) if row not in common]
        parts += [f"### `{name}`", f"{kind.summary} Limits: {kind.limits}", table(own)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
