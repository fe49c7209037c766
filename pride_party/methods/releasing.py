"""Making a party's release under any method: its charge, its columns, and the guard on its noise.

Each noisy piece of a release states its noise σ and its sensitivity Δ, and so costs (Δ/σ)². The
guard refuses a protected release whose pieces cost more than the share of the run's charge that
it has spent. That catches a slip in a mechanism. Each sensitivity still needs its own proof.
"""

from dataclasses import replace

from pride_party.analysis.scoring import scorings_for
from pride_party.analysis.selection import released_table
from pride_party.config import Dataset
from pride_party.data.table import Table
from pride_party.methods.envelope import Draft, add_schema
from pride_party.methods.interface.description import columns_text
from pride_party.methods.interface.mechanism import ReleaseJob
from pride_party.methods.mechanisms import mechanism_of, sending_mechanism
from pride_party.model.gap import Cancelled
from pride_party.privacy.charge import Allowance, Charge
from pride_protocol.choices import choice_to_wire
from pride_protocol.errors import UsageError
from pride_protocol.plan import Member, Plan
from pride_protocol.spec import RunSpec
from pride_protocol.state import now
from pride_protocol.v1.owner_pb2 import Release

PUBLIC = "public"
"""The ledger's name for the method of a `public` data set's release."""

_MOST_COLUMNS_NAMED = 200
"""The most released columns whose names the owner's records keep."""

_FLOAT_MARGIN = 1 + 1e-11
"""The factor by which a stated cost may pass what was spent, since σ and Δ are floats."""


def charge_for(run_id: str, spec: RunSpec, dataset: Dataset) -> Charge:
    """What a release of the data set costs in this run. Its noise is drawn for this same charge."""
    multiplier = sending_mechanism(spec, dataset).multiplier(spec)
    return Charge(
        run_id,
        spec.dataset,
        now(),
        method=PUBLIC if dataset.public else str(spec.method),
        unit=spec.unit,
        epsilon=None if dataset.public else spec.epsilon,
        delta=spec.delta,
        multiplier=multiplier if _is_protected(spec, dataset) else None,
    )


def make_release(
    shared: Table,
    plan: Plan,
    me: Member,
    dataset: Dataset,
    charge: Charge,
    cancelled: Cancelled = lambda: False,
    padded_ids: int = 0,
) -> Draft:
    """The release of this party's terms in the `shared` rows, with the noise of the `charge`."""
    spec = plan.spec
    table = released_table(shared, spec, me.name, dataset)
    scorings = scorings_for(shared.columns, dataset, table.columns)
    allowance = Allowance(charge.multiplier or 0.0)
    job = ReleaseJob(plan, me, dataset, table, scorings, allowance, cancelled, padded_ids)
    draft = sending_mechanism(spec, dataset).release(job)
    if _is_protected(spec, dataset) and not _has_its_noise(draft, allowance):
        raise UsageError(f"The method {spec.method} made a release without the noise that it owes.")
    if dataset.share_schema:
        add_schema(draft, table.columns)
    _complete(draft.summary, draft, spec, _is_protected(spec, dataset))
    names = [column.label for column in table.columns]
    draft.summary.column_names.extend(names[:_MOST_COLUMNS_NAMED])
    draft.summary.column_count = len(names)
    description = f"{mechanism_of(spec).describe_shape(draft.header)}{columns_text(draft.summary)}"
    return replace(draft, charge_parts=allowance.parts, description=description)


def _is_protected(spec: RunSpec, dataset: Dataset) -> bool:
    return spec.method.rules.is_protected and not dataset.public


def _has_its_noise(draft: Draft, allowance: Allowance) -> bool:
    """Whether Σ (sΔ/σ)² over the `draft`'s noisy pieces is within the share that has been spent.

    s is the `allowance`'s multiplier: the σ/Δ of a single piece that would spend all of the charge.
    """
    if not (allowance.parts and all(piece.sigma > 0 for piece in draft.pieces)):
        return False
    drawn = sum(part.share for part in allowance.parts if part.is_drawn)
    stated = sum(
        (allowance.multiplier * each.sensitivity / each.sigma) ** 2 for each in draft.pieces
    )
    return bool(draft.pieces or not draft.values.size) and stated <= drawn * _FLOAT_MARGIN


def _complete(summary: Release, draft: Draft, spec: RunSpec, is_protected: bool) -> None:
    """Fill in the parts of the owner's `summary` that are the same under all methods."""
    header = draft.header
    summary.columns = header.columns
    summary.sigma = header.sigma
    summary.bytes = draft.values.nbytes
    summary.is_kernel = header.is_kernel
    summary.has_correlations = bool(header.correlations)
    if (header.sigma or is_protected) and spec.epsilon is not None:
        summary.epsilon = spec.epsilon
        summary.delta = spec.delta
        summary.unit = choice_to_wire(spec.unit)
        summary.sensitivity = draft.sketch.sensitivity if draft.sketch else 0.0
