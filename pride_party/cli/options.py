"""The option that every party command takes."""

from pathlib import Path
from typing import Annotated

from typer import Option

Config = Annotated[Path, Option(metavar="FILE", help="The party's configuration.")]

CONFIG = Path("party.toml")
"""The default of --config."""
