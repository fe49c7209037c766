"""The mechanism of each method that sends a sketch."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from pride_party.analysis.adjustment import FitJob
from pride_party.analysis.solving import Fitted, solve
from pride_party.data.streamed import StreamedTable
from pride_party.methods.envelope import Draft
from pride_party.methods.interface.exchange import Exchange, PeerLink
from pride_party.methods.interface.mechanism import Mechanism, Offer, ReleaseJob, epsilon_in
from pride_party.methods.interface.receipts import Receipts, RefitScope
from pride_party.methods.sketches import description
from pride_party.methods.sketches.cluster import multiply_on_cluster
from pride_party.methods.sketches.fit import SKETCH_REFITS, SketchAdjustment
from pride_party.methods.sketches.header import draft_of, has_each_feature
from pride_party.model.standardize import standardize
from pride_party.model.threads import threads_for
from pride_party.privacy import moments, release, unprotected
from pride_party.privacy.calibration import noise_multiplier
from pride_party.privacy.kernel import kernel_product
from pride_party.privacy.release import Sketch
from pride_party.privacy.scores import RANK_ATTENUATION, Ranks, Scoring, scales_of, score_table
from pride_protocol.choices import Unit
from pride_protocol.errors import RoundError, UsageError
from pride_protocol.shapes import automatic_width, favours_kernel, moment_share
from pride_protocol.spec import RunSpec
from pride_protocol.v1.peer_pb2 import SketchHeader
from pride_protocol.v1.run_pb2 import ERROR_CODE_RANGES_NOT_DECLARED


class _Sketching(Mechanism):
    """What all methods with a sketch share. Each has only to compute its sketch."""

    @abstractmethod
    def sketch(self, job: ReleaseJob) -> Sketch:
        """The sketch of the `job`'s table."""

    def check(self, offer: Offer) -> None:
        """Under ranks one record moves every row, so the unit `record` needs declared ranges."""
        plan = offer.plan
        if plan.spec.unit != Unit.RECORD or offer.dataset.public or not plan.receivers_of(offer.me):
            return
        scored = zip(offer.used, offer.scorings, strict=True)
        if bare := [column.features[0] for column, scoring in scored if scoring == Ranks()]:
            raise RoundError(
                ERROR_CODE_RANGES_NOT_DECLARED,
                f"The unit record needs a declared range for every numeric feature. There are "
                f"{len(bare)} without one, such as {', '.join(bare[:5])}. Add them to `ranges`, "
                "or to `exclude`. Under log(), a range must lie above 0.",
            )

    def release(self, job: ReleaseJob) -> Draft:
        return draft_of(self.sketch(job), *_shape(job))

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        widest = spec.tau_subs.of(header.features) if spec.tau_subs else header.features
        if header.is_kernel or header.marginals or not 1 <= header.columns <= widest:
            return False
        return has_each_feature(header) or not header.scales

    async def exchange(self, exchange: Exchange, links: Sequence[PeerLink]) -> None:
        """Nothing follows a sketch."""

    def fit(self, receipts: Receipts, job: FitJob) -> Fitted:
        return solve(job, SketchAdjustment.load(receipts, self.corrects_noise))

    def refit_scope(self, receipts: Receipts) -> RefitScope:
        return SKETCH_REFITS


class Pride(description.SketchDescription, _Sketching):
    """A projection of bounded scores, with noise. With many rows it also has noisy moments."""

    corrects_noise = True

    def sketch(self, job: ReleaseJob) -> Sketch:
        rows, features = _shape(job)
        multiplier = job.allowance.multiplier
        width = _width(job, multiplier)
        unit = release.Unit(job.spec.unit)
        share = moment_share(rows, features, multiplier)
        if unit is release.Unit.CELL and width == features and share:
            with threads_for(features):
                return moments.release_with_moments(
                    job.shared.blocks, job.scorings, job.allowance, Fraction(share)
                )
        on_cluster = None
        if (scheduler := job.dataset.scheduler) and isinstance(job.shared, StreamedTable):
            on_cluster = partial(
                multiply_on_cluster, scheduler, job.shared, job.scorings, job.cancelled
            )
        scores = score_table(job.shared.blocks, job.scorings)
        is_hidden = job.plan.is_hidden(job.me)
        sketch = release.release_sketch(scores, width, job.allowance, unit, on_cluster, is_hidden)
        return replace(_with_attenuation(sketch, job.scorings), scales=scales_of(job.scorings))


class Kernel(description.KernelDescription, Pride):
    """The scores' kernel with noise, where the shape favours that. Otherwise it is `Pride`."""

    def sketch(self, job: ReleaseJob) -> Sketch:
        if not favours_kernel(*_shape(job)):
            return super().sketch(job)
        product = kernel_product(score_table(job.shared.blocks, job.scorings))
        noisy = release.add_noise(product, job.allowance, part="kernel")
        return _with_attenuation(Sketch(**vars(noisy)), job.scorings)

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        if not header.is_kernel:
            return super().accepts(header, spec)
        has_extras = header.marginals or header.scales
        return favours_kernel(header.rows, header.features) and not has_extras


class Paper(description.PaperDescription, _Sketching):
    """The paper's Algorithm 1 as printed."""

    corrects_noise = False

    def multiplier(self, spec: RunSpec) -> float:
        return unprotected.paper_multiplier(epsilon_in(spec), spec.delta)

    def sketch(self, job: ReleaseJob) -> Sketch:
        epsilon = epsilon_in(job.spec)
        width = _width(job, noise_multiplier(epsilon, job.spec.delta))
        standardized = standardize(job.shared.encode()).values
        return unprotected.paper_sketch(standardized, width, epsilon, job.spec.delta)


class Noiseless(description.NoiselessDescription, _Sketching):
    """The projection of the standardized columns alone: Dual-Loco, or a `public` data set."""

    corrects_noise = False

    def multiplier(self, spec: RunSpec) -> float:
        return 0.0

    def sketch(self, job: ReleaseJob) -> Sketch:
        standardized = standardize(job.shared.encode())
        sketch = unprotected.noiseless_sketch(standardized.values, _width(job, 0.0))
        return replace(sketch, scales=standardized.sds, origins=standardized.means)


class Local(description.LocalDescription, _Sketching):
    """Each holder fits its own columns alone."""

    corrects_noise = False

    def multiplier(self, spec: RunSpec) -> float:
        return 0.0

    def sketch(self, job: ReleaseJob) -> Sketch:
        raise UsageError("The method local releases nothing.")

    def accepts(self, header: SketchHeader, spec: RunSpec) -> bool:
        return False


def _shape(job: ReleaseJob) -> tuple[int, int]:
    """The numbers of rows and of features to be sketched."""
    return len(job.shared), len(job.shared.features)


def _width(job: ReleaseJob, multiplier: float) -> int:
    """The run's τ_subs, or else a width from the shape and the noise `multiplier` alone."""
    rows, features = _shape(job)
    if job.spec.tau_subs:
        return job.spec.tau_subs.of(features)
    return automatic_width(rows, features, multiplier)


def _with_attenuation(sketch: Sketch, scorings: Sequence[Scoring]) -> Sketch:
    attenuation = RANK_ATTENUATION if Ranks() in scorings else 1.0
    return replace(sketch, attenuation=np.array([attenuation]))
