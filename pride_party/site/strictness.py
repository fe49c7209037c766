"""The strict policy, and where a configuration is looser than it or than one of its own parts."""

import filecmp
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pride_party.config import Budget, Dataset, PartyConfig, PolicySettings
from pride_protocol.choices import Method, Unit

STRICT = PolicySettings(
    # A peer who knows all but one value guesses it at most 63% of the time, against 50% without.
    budget=Budget(epsilon=3, delta=1e-6),
    methods=(Method.SUMS, Method.PRIDE, Method.LOCAL),
    min_epsilon=0.5,
    peers=(),
    require_pins=True,
    # Room for most cohorts, and far below a whole population. An owner should lower it.
    max_peer_ids=100_000,
    # Just above the 27 runs at the least ε that fit in the budget.
    max_matches=30,
    approval="manual",
    require_accepted_schema=True,
)
"""The policy that `init --policy strict` writes, and that `check` compares a site's with."""

_RISKS = {
    "peers": "does not pin every peer, so the coordinator can pose as one",
    "approval": "is automatic, so nobody sees a run before it starts",
    "budget": f"is above ε = {STRICT.budget.epsilon:g} or δ = {STRICT.budget.delta:g}",
    "min_epsilon": f"allows runs below ε = {STRICT.min_epsilon}, which can be repeated cheaply",
    "max_peer_ids": f"lets one match test more than {STRICT.max_peer_ids:,} guessed IDs",
    "max_matches": f"lets a peer match more than {STRICT.max_matches} lists of IDs",
    "min_rows": f"allows runs on fewer than {STRICT.min_rows} people",
    "require_accepted_schema": "is off, so one person's cell can shape a release",
    "compare_responses": "lets a peer test guesses at the response",
    "share_schema": "tells peers the released names and levels",
    "serve_hidden_peers": "lets a peer test IDs unseen, and get sums over any few people",
    "hide_solve_time": "is off, so others see how long a fit of the raw cells takes",
}
"""The risk of each setting, if it is looser than in the strict policy."""


@dataclass(frozen=True)
class Disparity:
    """Settings in which one data set's section allows more than another's."""

    looser: str
    stricter: str
    keys: Sequence[str]
    is_deliberate: bool
    """Whether the looser values override `[policy]`, or are strict ones that it hands down."""

    def __str__(self) -> str:
        keys = ", ".join(f"`{key}`" for key in self.keys)
        remedy = " Put the stricter values in the table [policy], for all to inherit."
        return f'"{self.looser}" is looser than "{self.stricter}" in {keys}.' + remedy * (
            not self.is_deliberate
        )


def loose_settings(config: PartyConfig) -> list[str]:
    """A sentence for each loose setting.

    A trial is not held to the strict policy. That is a site with its coordinator on loopback,
    which requires no pins.
    """
    datasets = config.datasets
    found = []
    is_trial = config.coordinator.is_loopback and not any(d.require_pins for d in datasets.values())
    if config.allow_remote_owner and not is_trial:
        found.append("`allow_remote_owner` lets the owner's service listen beyond this machine.")
    if config.metrics_listen and not config.metrics_listen.is_loopback:
        found.append("`metrics_listen` shows the budgets to other machines, without a password.")
    for name, dataset in datasets.items():
        risks = _unprotected(dataset) + ([] if is_trial else _beyond_strict(dataset))
        found += [f'"{name}": {risk}.' for risk in risks]
    return found + [str(disparity) for disparity in disparities(config)]


def disparities(config: PartyConfig) -> list[Disparity]:
    """The settings in which each section is looser than another, against the first such other."""
    found = []
    for name, dataset in config.datasets.items():
        deliberate = _deliberate_keys(dataset, config.policy)
        told = set[str]()
        for other, stricter in config.datasets.items():
            looser = _looser_keys(dataset, stricter)
            looser += ["peers"] * (_peer_names(dataset) > _peer_names(stricter) > set())
            if keys := [key for key in dict.fromkeys(looser) if key not in told]:
                found.append(Disparity(name, other, keys, deliberate.issuperset(keys)))
                told.update(keys)
    return found


def same_file_warnings(name: str, config: PartyConfig) -> list[str]:
    """A warning for each other section that has the file of the section `name`."""
    return [
        f'The data set "{other}" has the same file. Each has a budget of its own, so a peer can '
        "spend both on the same people. Keep one of them."
        for other, settings in config.datasets.items()
        if other != name and _is_same_file(config.datasets[name].file, settings.file)
    ]


def strictest_settings(datasets: Sequence[Dataset]) -> dict[str, object]:
    """The settings, as TOML has them, that make a new section as strict as all `datasets`."""
    settings: dict[str, object] = {}
    for key in dict.fromkeys(k for d in datasets for k in _looser_keys(PolicySettings(), d)):
        best = min(datasets, key=lambda dataset: _looseness(dataset)[key])
        settings[key] = getattr(best, key)
        if key == "peers":
            lists = [_peer_names(each) for each in datasets if each.peers is not None]
            peers = [str(p) for p in best.peers or () if all(p.name in each for each in lists)]
            settings |= {"peers": peers, "require_pins": best.require_pins}
    for key in ("methods", "units") if datasets else ():
        each = [getattr(dataset, key) for dataset in datasets]
        settings[key] = [str(value) for value in each[0] if all(value in one for one in each)]
    if datasets:
        budgets = [dataset.budget for dataset in (PolicySettings(), *datasets)]
        epsilon, delta = min(b.epsilon for b in budgets), min(b.delta for b in budgets)
        settings["budget"] = {"epsilon": epsilon, "delta": delta}
    return settings


def _is_same_file(first: Path, second: Path) -> bool:
    """Whether two paths have the same data: as one file, through a link, or as a copy."""
    try:
        return first.samefile(second) or filecmp.cmp(first, second, shallow=False)
    except OSError:
        return False


def _unprotected(dataset: Dataset) -> list[str]:
    """A phrase for each setting that allows a release without the privacy guarantee."""
    lacks_guarantee = any(m.rules.releases and not m.rules.is_protected for m in dataset.methods)
    keys = ["public"] * dataset.public + ["methods"] * lacks_guarantee
    return [f"`{key}` allows unprotected releases" for key in keys]


def _beyond_strict(dataset: Dataset) -> list[str]:
    looser = _looser_keys(dataset, STRICT)
    found = [f"`{key}` {risk}" for key, risk in _RISKS.items() if key in looser]
    if Method.KERNEL in dataset.methods:
        found.append("`methods` has kernel, which shows how alike two people are")
    return found


def _deliberate_keys(dataset: Dataset, policy: PolicySettings | None) -> set[str]:
    """The settings that are no looser than the strict policy, or that override `[policy]`."""
    if policy is None:
        return set()
    strict = set(_looseness(dataset)).difference(_looser_keys(dataset, STRICT))
    return strict.union(_looser_keys(dataset, policy))


def _peer_names(policy: PolicySettings) -> set[str]:
    return {peer.name for peer in policy.peers or ()}


def _looser_keys(policy: PolicySettings, than: PolicySettings) -> list[str]:
    limits = _looseness(than)
    return [
        key
        for key, amounts in _looseness(policy).items()
        if any(amount > limit for amount, limit in zip(amounts, limits[key], strict=True))
    ]


def _looseness(policy: PolicySettings) -> dict[str, tuple[float, ...]]:
    """For each setting, numbers that grow with what the `policy` allows, for comparison."""

    def upper(limit: float | None) -> tuple[float]:
        return (math.inf if limit is None else limit,)

    admits_anybody = policy.peers is None and not policy.require_pins
    has_bare_name = not policy.require_pins and any(not p.fingerprint for p in policy.peers or ())
    return {
        "peers": (admits_anybody, admits_anybody or has_bare_name),
        "approval": (policy.approval != "manual",),
        "budget": (policy.budget.epsilon, policy.budget.delta),
        "methods": tuple(method in policy.methods for method in Method),
        "units": tuple(unit in policy.units for unit in Unit),
        "min_epsilon": (-(policy.min_epsilon or 0),),
        "max_epsilon": upper(policy.max_epsilon),
        "max_peer_ids": upper(policy.max_peer_ids),
        "max_matches": upper(policy.max_matches),
        "min_rows": (-policy.min_rows,),
        "require_accepted_schema": (not policy.require_accepted_schema,),
        "compare_responses": (policy.compare_responses,),
        "share_schema": (policy.share_schema,),
        "hide_members": (not policy.hide_members,),
        "serve_hidden_peers": (policy.serve_hidden_peers,),
        "hide_solve_time": (not policy.hide_solve_time,),
    }
