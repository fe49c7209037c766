"""One mechanism for each method: its cost, its words, its release, its check and its use.

The table has no default. A party refuses a method that is not in it. Under a protected method it
also refuses a sketch that drew no noise for the run's charge, or states less than that pays for.
That catches a slip. A mechanism's sensitivity still needs its own proof.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from pride_party.analysis.cluster import multiply_on_cluster
from pride_party.analysis.scoring import scorings_for
from pride_party.analysis.selection import columns_released, select
from pride_party.analysis.sketch_format import add_schema, header_of, summary_of
from pride_party.analysis.sums_release import Audience, FirstPart, are_valid, release_first_part
from pride_party.config import Dataset
from pride_party.data.streamed import StreamedTable
from pride_party.data.table import Table
from pride_party.model.gap import Cancelled
from pride_party.model.standardize import standardize
from pride_party.model.threads import threads_for
from pride_party.privacy import moments, release, unprotected
from pride_party.privacy.calibration import noise_multiplier
from pride_party.privacy.charge import Allowance, Charge
from pride_party.privacy.kernel import kernel_product
from pride_party.privacy.release import Sketch
from pride_party.privacy.scores import RANK_ATTENUATION, Ranks, Scoring, scales_of, score_table
from pride_protocol.choices import Method, Unit
from pride_protocol.errors import UsageError
from pride_protocol.shapes import MOST_SUMS_FEATURES, automatic_width, favours_kernel, moment_share
from pride_protocol.spec import RunSpec
from pride_protocol.state import now
from pride_protocol.v1.owner_pb2 import Release
from pride_protocol.v1.peer_pb2 import SketchHeader

PUBLIC = "public"
"""The ledger's name for the method of a `public` data set's release."""

_ROUNDING = 1 - 1e-12
"""A sketch states its σ and its sensitivity as floats."""


@dataclass(frozen=True)
class ReleaseJob:
    """All that a mechanism may use to make one release."""

    shared: Table
    """With the columns that the party's terms release, and no others."""
    scorings: list[Scoring]
    spec: RunSpec
    dataset: Dataset
    allowance: Allowance
    """The noise that the run's charge pays for. It is none under an unprotected method."""
    audience: Audience
    cancelled: Cancelled

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of features."""
        return len(self.shared), len(self.shared.features)

    def width(self, multiplier: float) -> int:
        """The run's τ_subs, or else a width from the shape and the noise `multiplier` alone."""
        if self.spec.tau_subs:
            return self.spec.tau_subs.of(self.shape[1])
        return automatic_width(*self.shape, multiplier)


class Mechanism(ABC):
    """All that a party does differently for one method."""

    @abstractmethod
    def multiplier(self, spec: RunSpec) -> float:
        """σ/Δ of its noise, or 0 for none. Under a protected method, the ledger charges for it."""

    @abstractmethod
    def describe(self, spec: RunSpec, features: int) -> str:
        """What a party with so many `features` would send, for the owner who must approve it."""

    @abstractmethod
    def describe_protection(self, spec: RunSpec) -> str:
        """What the release hides, or why it hides nothing, for that owner."""

    @abstractmethod
    def release(self, job: ReleaseJob) -> Sketch:
        """Compute what leaves the party."""

    @abstractmethod
    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        """Whether an honest peer could have sent a sketch of this form and shape."""

    @property
    @abstractmethod
    def corrects_noise(self) -> bool:
        """Whether a holder corrects what it receives for the noise, or fits it as it is."""


class _Projection(Mechanism):
    """A row of numbers for each shared person."""

    def describe(self, spec: RunSpec, features: int) -> str:
        width = f"up to {features}" if spec.tau_subs is None else spec.tau_subs.of(features)
        return f"a sketch of your {features} features, {width} numbers for each shared person"

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        widest = spec.tau_subs.of(header.features) if spec.tau_subs else header.features
        return not (header.is_kernel or header.marginals) and header.columns <= widest


class Pride(_Projection):
    """A projection of bounded scores, with noise. With many rows it also has noisy moments."""

    corrects_noise = True

    def multiplier(self, spec: RunSpec) -> float:
        return noise_multiplier(_epsilon(spec), spec.delta)

    def describe_protection(self, spec: RunSpec) -> str:
        return {
            Unit.CELL: "any one of a person's values in those columns, but not what others imply",
            Unit.RECORD: "all of any one person's values in those columns",
        }[spec.unit]

    def release(self, job: ReleaseJob) -> Sketch:
        shared, allowance, (rows, features) = job.shared, job.allowance, job.shape
        scorings, share = job.scorings, moment_share(rows, features, allowance.multiplier)
        width, unit = job.width(allowance.multiplier), release.Unit(job.spec.unit)
        if unit is release.Unit.CELL and width == features and share:
            with threads_for(features):
                return moments.release_with_moments(
                    shared.blocks, scorings, allowance, Fraction(share)
                )
        on_cluster, scheduler = None, job.dataset.scheduler
        if scheduler and isinstance(shared, StreamedTable):
            on_cluster = partial(multiply_on_cluster, scheduler, shared, scorings, job.cancelled)
        scores = score_table(shared.blocks, scorings)
        sketch = release.release_sketch(scores, width, allowance, unit, on_cluster)
        return replace(_with_attenuation(sketch, scorings), scales=scales_of(scorings))


class Kernel(Pride):
    """The scores' kernel with noise, where the shape favours that. Otherwise it is `Pride`."""

    def describe(self, spec: RunSpec, features: int) -> str:
        return f"how alike each two shared people are in your {features} features, or else a sketch"

    def release(self, job: ReleaseJob) -> Sketch:
        if not favours_kernel(*job.shape):
            return super().release(job)
        product = kernel_product(score_table(job.shared.blocks, job.scorings))
        return _with_attenuation(release.add_noise(product, job.allowance), job.scorings)

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        if header.is_kernel:
            return favours_kernel(header.rows, header.features) and not header.marginals
        return super().accepts(header, spec)


class Sums(Pride):
    """Ranges and histograms now, and in the exchange noisy sums of products with each holder."""

    def describe(self, spec: RunSpec, features: int) -> str:
        return (
            f"noisy histograms of your {features} features, and noisy sums of their products with "
            "each other and with a holder's columns (beside another contributor, perhaps also a "
            "noisy sketch)"
        )

    def release(self, job: ReleaseJob) -> Sketch:
        unit = release.Unit(job.spec.unit)
        return release_first_part(job.shared, job.scorings, unit, job.allowance, job.audience)

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        if header.marginals:
            return are_valid(header)
        is_plain = not (header.sigma or header.is_kernel)  # As a `public` data set sends.
        return is_plain and header.columns == header.features <= MOST_SUMS_FEATURES


class Paper(_Projection):
    """The paper's Algorithm 1 as printed."""

    corrects_noise = False

    def multiplier(self, spec: RunSpec) -> float:
        return unprotected.paper_multiplier(_epsilon(spec), spec.delta)

    def describe_protection(self, spec: RunSpec) -> str:
        return "The noise is no guarantee unless your columns' ranges are public"

    def release(self, job: ReleaseJob) -> Sketch:
        epsilon, delta = _epsilon(job.spec), job.spec.delta
        width = job.width(noise_multiplier(epsilon, delta))
        standardized = standardize(job.shared.encode()).values
        return unprotected.paper_sketch(standardized, width, epsilon, delta)


class Noiseless(_Projection):
    """The projection of the standardized columns alone: Dual-Loco, or a `public` data set."""

    corrects_noise = False

    def multiplier(self, spec: RunSpec) -> float:
        return 0.0

    def describe_protection(self, spec: RunSpec) -> str:
        return "The sketch has no noise, so its receivers may recover your values"

    def release(self, job: ReleaseJob) -> Sketch:
        standardized = standardize(job.shared.encode())
        sketch = unprotected.noiseless_sketch(standardized.values, job.width(0.0))
        return replace(sketch, scales=standardized.deviations)


class Local(Mechanism):
    """Each holder fits its own columns alone."""

    corrects_noise = False

    def multiplier(self, spec: RunSpec) -> float:
        return 0.0

    def describe(self, spec: RunSpec, features: int) -> str:
        return "no sketch"

    def describe_protection(self, spec: RunSpec) -> str:
        return "Nothing is released"

    def release(self, job: ReleaseJob) -> Sketch:
        raise UsageError("The method local releases nothing.")

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        return False


MECHANISMS: dict[Method, Mechanism] = {
    Method.PRIDE: Pride(),
    Method.KERNEL: Kernel(),
    Method.SUMS: Sums(),
    Method.PAPER: Paper(),
    Method.DUAL_LOCO: Noiseless(),
    Method.LOCAL: Local(),
}


def mechanism_of(spec: RunSpec) -> Mechanism:
    """The mechanism of the run's method. Without one, the run is invalid."""
    if spec.method not in MECHANISMS:
        raise UsageError(f"This version of PrIDE cannot run the method {spec.method}.")
    return MECHANISMS[spec.method]


def sending_mechanism(spec: RunSpec, dataset: Dataset) -> Mechanism:
    """The mechanism by which this data set is released. A `public` one needs no noise."""
    mechanism = mechanism_of(spec)
    return Noiseless() if dataset.public else mechanism


def charge_for(run_id: str, spec: RunSpec, dataset: Dataset) -> Charge:
    """What a release of the data set costs in this run. Its noise is drawn for this same charge."""
    multiplier = sending_mechanism(spec, dataset).multiplier(spec)
    method, epsilon = (PUBLIC, None) if dataset.public else (str(spec.method), spec.epsilon)
    charged = multiplier if _is_protected(spec, dataset) else None
    return Charge(run_id, spec.dataset, now(), method, spec.unit, epsilon, spec.delta, charged)


def released_table(shared: Table, spec: RunSpec, party: str, dataset: Dataset) -> Table:
    """The `shared` rows, with the columns that the `party`'s terms release."""
    if (terms := spec.question.terms_of(party)) is None:
        return shared
    selection = select(shared.columns, terms, dataset)
    return shared.with_columns(columns_released(selection, spec.method))


def make_sketch(
    shared: Table,
    spec: RunSpec,
    dataset: Dataset,
    charge: Charge,
    party: str,
    cancelled: Cancelled = lambda: False,
    audience: Audience | None = None,
) -> tuple[Sketch, SketchHeader, Release]:
    """The release of the `party`'s terms in the `shared` rows that the `charge` pays for.

    It also gives its header, and its summary for the owner. It ends early if `cancelled`.
    """
    table = released_table(shared, spec, party, dataset)
    scorings = scorings_for(shared.columns, dataset, table.columns)
    allowance = Allowance(charge.multiplier or 0.0)
    job = ReleaseJob(table, scorings, spec, dataset, allowance, audience or Audience(), cancelled)
    sketch = sending_mechanism(spec, dataset).release(job)
    is_noised = (
        allowance.spent and sketch.sigma >= allowance.multiplier * sketch.sensitivity * _ROUNDING
    )
    if _is_protected(spec, dataset) and not is_noised:
        raise UsageError(f"The method {spec.method} made a sketch without the noise that it owes.")
    header = header_of(sketch, *job.shape)
    summary = summary_of(sketch, header, spec, _is_protected(spec, dataset))
    if isinstance(sketch, FirstPart):
        summary.sums.CopyFrom(sketch.describe(table.columns, header))
    if dataset.share_schema:
        add_schema(header, job.shared.features, sketch.scales)
    return sketch, header, summary


def _is_protected(spec: RunSpec, dataset: Dataset) -> bool:
    return spec.method.rules.is_protected and not dataset.public


def _epsilon(spec: RunSpec) -> float:
    if spec.epsilon is None:
        raise UsageError(f"The method {spec.method} needs --epsilon.")
    return spec.epsilon


def _with_attenuation(sketch: Sketch, scorings: list[Scoring]) -> Sketch:
    attenuation = RANK_ATTENUATION if Ranks() in scorings else 1.0
    return replace(sketch, attenuation=np.array([attenuation]))
