"""Writing a party's configuration: a new one, or a further data set in one that exists."""

import codecs
import tempfile
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path

import tomlkit

from pride_party.config import PartyConfig
from pride_party.site.strictness import STRICT, strictest_settings
from pride_protocol.errors import PrideError, UsageError
from pride_protocol.names import Address, check_name
from pride_protocol.settings import settings_text

_WIDE_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
"""The UTF-16 encoding that each byte order mark stands for."""

_SITE_TEMPLATE = """\
# Paths are relative to this file. An edit of the policy or of a data set is in force at once. A
# new address or state folder needs a restart of the daemon.

# `pride-party join` sets this from the invitation.
coordinator = "127.0.0.1:7400"

# Where peers reach this party. Port 0 takes any free port. Without `listen`, it only dials out.
{listen}
# The address that peers dial, if it is another.
{advertise}
# Whether it may talk through the coordinator to a peer, if both only dial out.
{relay}relay = true
# For all outbound connections. Without it, HTTPS_PROXY and NO_PROXY apply.
{proxy}

# This site's keys, ledger, sketches and results.
state = "party-state"
"""

_POLICY_START = """\
# Every data set inherits these settings. Its own section may override any of them.
[policy]
# "paper" and "dual-loco" lack the budget's guarantee.
methods = ["sums", "pride", "local"]
min_rows = 10
# With this, a peer's result names this site's columns and levels, and has their coefficients.
# share_schema = true
# The guarantee that all releases from one data set must keep together, for its whole life.
"""
"""The lines of the table `[policy]` that every new configuration has."""

_DATASET_TEMPLATE = """\
[datasets.{name}]
file = {file}
id = {id}
# The columns that a run may explain, and their times or exposures. They are never features, and the
# budget does not cover them.
responses = {responses}
"""


class Policy(StrEnum):
    """The policy that a new configuration starts with."""

    TRIAL = "trial"
    STRICT = "strict"


_POLICY_ENDINGS = {
    Policy.TRIAL: """\
budget = { epsilon = 10.0, delta = 1e-6 }
# Without this, any party that the coordinator enrols may be a peer.
# peers = ["NAME@FINGERPRINT"]
# With "manual", each run waits for `pride-party approve`.
approval = "automatic"
""",
    Policy.STRICT: f"""\
budget = {{ epsilon = {STRICT.budget.epsilon}, delta = {STRICT.budget.delta} }}
# A run with a tiny ε could be repeated almost for free.
min_epsilon = {STRICT.min_epsilon}
# List each peer as "NAME@FINGERPRINT". Get that from the peer's owner, not from the coordinator.
peers = []
require_pins = true
# A match tells a peer which of the IDs that it lists are here, and the budget does not cover that.
# These limit the length of its list, and its matches over a data set's whole life.
max_peer_ids = {STRICT.max_peer_ids}
max_matches = {STRICT.max_matches}
# Each run waits for `pride-party approve`.
approval = "manual"
# No run goes ahead before you confirm the columns and levels with `pride-party check --accept`.
require_accepted_schema = true
""",
}
"""The rest of the table `[policy]`, for each choice of `init --policy`."""


def site_text(
    listen: Address | None,
    advertise: Address | None,
    relay: bool,
    proxy: str | None,
    policy: Policy,
) -> str:
    """All of a new configuration but its data sets."""
    line = f'advertise = "{advertise}"' if advertise else '# advertise = "party.example.org:7401"'
    proxies = f"proxy = {tomlkit.item(proxy or 'http://USER:PASSWORD@HOST:PORT').as_string()}"
    site = _SITE_TEMPLATE.format(
        listen=f'listen = "{listen}"' if listen else '# listen = "0.0.0.0:7401"',
        advertise=line,
        relay="" if relay else "# ",
        proxy=proxies if proxy else f"# {proxies}",
    )
    return f"{site}\n{_POLICY_START}{_POLICY_ENDINGS[policy]}"


def id_setting(columns: str | Sequence[str]) -> str | list[str]:
    """The value of `id` for these `columns`. One column is a plain name, as every version reads."""
    return columns if isinstance(columns, str) else columns[0] if len(columns) == 1 else [*columns]


def dataset_text(
    name: str, file: Path | None, id_column: str | Sequence[str], responses: Sequence[str]
) -> str:
    """A data set's section. Without a `file`, it is an example in comments."""
    section = _DATASET_TEMPLATE.format(
        name=check_name(name, "data set"),
        file=tomlkit.item(str(file.absolute()) if file else "data.csv").as_string(),
        id=tomlkit.item(id_setting(id_column)).as_string(),
        responses=tomlkit.item(list(responses)).as_string(),
    )
    return section if file else "".join(f"# {line}" for line in section.splitlines(keepends=True))


def check_text(text: str) -> None:
    """Refuse a `text` that is no valid configuration, before any of it is written."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            (draft := Path(scratch, "party.toml")).write_text(text, encoding="utf-8")
            PartyConfig.read(draft)
        except UnicodeError:
            raise UsageError(
                "The file's path or a column's name is not UTF-8. Rename it."
            ) from None
        except PrideError as error:
            raise UsageError(str(error).removeprefix(f"{draft}: ")) from None


def add_dataset(
    path: Path, name: str, file: Path, id_column: str | Sequence[str], responses: Sequence[str]
) -> PartyConfig:
    """Append a section to the configuration at `path`.

    It inherits `[policy]`. Without that table, it gets the other sections' strictest settings.
    """
    config = PartyConfig.read(path)
    if name in config.datasets or name in config.offered:
        raise PrideError(f'{path} already has a data set "{name}". Give --dataset another name.')
    section = dataset_text(name, file, id_column, responses)
    if config.policy is None:
        for key, value in strictest_settings([*config.datasets.values()]).items():
            if isinstance(value, dict):
                (table := tomlkit.inline_table()).update(value)
                value = table
            section += tomlkit.dumps({key: value})
    before = settings_text(path)
    section = "\n" * (2 - before.endswith("\n")) + section
    check_text(before + section)
    encoding = _WIDE_ENCODINGS.get(path.read_bytes()[:2], "utf-8")
    with path.open("ab") as stream:  # A running daemon must never find the file emptied.
        stream.write(section.encode(encoding))
    return PartyConfig.read(path)
