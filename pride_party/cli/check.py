"""The command that shows the owner how the site's files are read."""

import asyncio
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Option

from pride_party.cli.options import CONFIG, Config
from pride_party.config import PartyConfig
from pride_party.site.keys import owner_credentials
from pride_party.site.store import Store
from pride_party.site.strictness import disparities, loose_settings, same_file_warnings
from pride_protocol.errors import PrideError
from pride_protocol.terminal import JsonFlag, format_table, print_json

if TYPE_CHECKING:
    from pride_party.owner.inspection import Inspection


def check(
    dataset: Annotated[str | None, Option(metavar="NAME", help="By default, all of them.")] = None,
    accept: Annotated[
        bool, Option("--accept", help="Confirm and store how the file is read now.")
    ] = False,
    strict: Annotated[
        bool, Option("--strict", help="Exit with 1 on any warning or problem, the network's too.")
    ] = False,
    config: Config = CONFIG,
    as_json: JsonFlag = False,
) -> None:
    """Show how each file is read and which settings are loose, and test the network."""
    from pride_party.data.columns.schema import Schema  # Loads Polars.
    from pride_party.owner.diagnosis import diagnose
    from pride_party.owner.inspection import inspect_dataset

    settings = PartyConfig.read(config)
    owner_credentials(settings.state)
    names = [name for name, each in settings.datasets.items() if dataset in (None, name, each.name)]
    if not names:
        section = f"[datasets.{dataset or 'NAME'}]"
        raise PrideError(f"{config} has no section {section}. Add one: pride-party add FILE")
    reports = {}
    with closing(Store(settings.state)) as store:
        for name in names:
            stored = store.schema(name)
            report, fresh = inspect_dataset(
                settings.datasets[name], Schema.from_json(stored) if stored else None, accept
            )
            if accept and fresh:
                store.save_schema(name, replace(fresh, accepted=True).to_json())
            report.warnings[:0] = _policy_warnings(name, settings, store)
            reports[name] = report
    findings = asyncio.run(diagnose(settings))
    loose = loose_settings(settings)
    if as_json:
        datasets = {name: report.to_json() for name, report in reports.items()}
        network = [{"subject": f.subject, "ok": f.ok, "detail": f.detail} for f in findings]
        print_json({"datasets": datasets, "loose_settings": loose, "network": network})
    else:
        for name, report in reports.items():
            print(f'{report}\n\nData set "{name}" {_verdict(report, accept)}.\n')
        if loose:
            print(
                "\n  ".join(
                    ["Looser than `init --policy strict`, or than another data set:", *loose]
                ),
                end="\n\n",
            )
        rows = [[f.subject, f.verdict, f.detail] for f in findings]
        print(format_table(["network", "", ""], rows))
    if errors := [report.error for report in reports.values() if report.error]:
        raise PrideError("\n".join(errors))
    settings.check_owner_listen()
    problems = [f"{finding.subject}: {finding.detail}" for finding in findings if not finding.ok]
    problems += [str(each) for each in disparities(settings) if not each.is_deliberate]
    for name, report in reports.items():
        problems += [f'"{name}": {warning}' for warning in report.warnings]
        problems += [f'"{name}": {change}' for change in report.changes if not accept]
    if strict and problems:
        raise PrideError("\n  ".join(["--strict allows no problem or warning:", *problems[:10]]))


def _verdict(report: "Inspection", accept: bool) -> str:
    if report.error:
        return "is not ready"
    if accept:
        return "is ready with its new schema" if report.changes else "is ready, and accepted"
    return "is ready with its stored schema, until --accept" if report.changes else "is ready"


def _policy_warnings(name: str, config: PartyConfig, store: Store) -> list[str]:
    """Warnings on the budget and the pins of the data set in the section `name`."""
    dataset = config.datasets[name]
    found = same_file_warnings(name, config)
    retired = {charge.dataset for charge in store.ledger.charges()} - config.datasets.keys()
    if not store.ledger.charges(name):
        found += [
            f'The ledger has charges for "{old}", which the configuration lacks. If this is the '
            f"same data, it would get a second budget. Call its section [datasets.{old}] again, "
            f'and set name = "{name}" in it.'
            for old in sorted(retired)
        ]
    if lack := store.lost.describe():
        found.append(lack)
    if dataset.require_pins and not any(peer.fingerprint for peer in dataset.peers or ()):
        found.append("`peers` pins nobody, so every run is refused. Add NAME@FINGERPRINT for each.")
    return found
