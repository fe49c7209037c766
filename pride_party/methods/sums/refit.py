"""Which refits stored sums can serve: an analysis of the run, with the same or fewer terms."""

import math
from collections.abc import Iterable, Mapping

from pride_party.analysis.membership import PRESENT
from pride_party.data.source import fold, listing
from pride_party.data.table import DataError
from pride_party.methods.interface.receipts import RefitScope
from pride_party.methods.sums.messages import feature_count
from pride_party.methods.sums.received import HeldSums
from pride_party.methods.sums.request import Request
from pride_protocol.spec import RunSpec
from pride_protocol.terms import Function, term_text
from pride_protocol.v1.peer_pb2 import SketchHeader

_NEW_RUN = "Sums hold only what the run asked for, so that needs a new run."
"""The sentence that ends the refusal of a refit which the stored sums cannot serve."""


def sums_refits(contributors: Iterable[str]) -> RefitScope:
    """What a refit on these `contributors`' sums may change: neither the outcome nor the rows."""
    options = frozenset({"name", "loss", "penalty", "solver", "effect", "terms"})
    return RefitScope(options, _NEW_RUN, peers_with_terms=frozenset(contributors))


def check_asked(request: Request) -> None:
    """Refuse sums whose `request` could not be made, and so was sent as zeros."""
    if request.fault:
        remedy = "Free some memory" if request.fault == "MemoryError" else "Report this fault"
        raise DataError(
            f"This site could not prepare its request for sums ({request.fault}). It asked for "
            f"zeros, so that no peer could tell. {remedy}, and start a new run."
        )


def check_served_by_any(
    held: HeldSums, now: Mapping[str, float], spec: RunSpec, holder: str
) -> None:
    """Refuse the analysis `spec`, with the fingerprints `now`, unless the run had one like it."""
    scope = sums_refits(held.peers)
    errors = []
    for analysis, asked in zip(held.spec.analyses, held.request.fingerprints, strict=True):
        if not scope.refusal(analysis, spec, holder):
            try:
                return check_served(asked, now, spec.response)
            except DataError as error:
                errors.append(error)
    raise errors[0] if errors else DataError(_NEW_RUN)


def check_served(asked: Mapping[str, float], now: Mapping[str, float], response: str) -> None:
    """Refuse own features whose fingerprints `now` are not among those that the run `asked` for."""
    if new := [name for name in now if name and name not in asked]:
        hint = " A factor of numbers may have 10 values, and a column in `categories` more."
        has_level = any("=" in name for name in new)
        raise DataError(f"The run has no sums for {listing(new)}. {_NEW_RUN}{hint * has_level}")
    same = {
        name for name in now if math.isclose(now[name], asked[name], rel_tol=1e-11, abs_tol=1e-7)
    }
    if changed := [name or response for name in now if name not in same]:
        raise DataError(
            f"The values of {listing(changed)} have changed since the run, or a fitted person has "
            "left the file. Nobody can be taken out of sums, so a fit on the file as it is now "
            "needs a new run. The run's own result still opens, with `coefficients` and `report`. "
            "If you may still use the extract that the run read, refit on a kept copy with --file."
        )


def column_labels(run: RunSpec, peer: str, header: SketchHeader) -> list[str]:
    """What to call each column that the `peer` has sent in this `header` of the `run`.

    That is its name if the peer shares its schema, or else the run's term for it, or its number.
    """
    released = run.question.terms_of(peer) or ()
    if not header.names:
        if len(released) == len(header.marginals):
            return [term_text(term).replace("`", "") for term in released]
        return [f"column {number + 1}" for number in range(len(header.marginals))]
    labels = []
    start = 0
    for marginal in header.marginals:
        name = header.names[start]
        start += feature_count(marginal)
        # A level follows its category's name, and a spline's two features are numbered.
        plain = name[:-1] if marginal.is_spline else name
        labels.append(name.partition("=")[0] if marginal.levels else plain)
    return labels


def features_kept(run: RunSpec, spec: RunSpec, peer: str, header: SketchHeader) -> list[int]:
    """The places of the features that a refit's `spec` keeps, among those of the `peer`.

    `header` is what that peer sent in the `run`.
    """
    if run.question.terms.get(peer) == spec.question.terms.get(peer):
        return list(range(header.features))
    released = run.question.terms_of(peer)
    places = {}
    start = 0
    if not (header.names or (released and len(released) == len(header.marginals))):
        raise DataError(
            f"The names of the columns of {peer} are not known here. It would have to share its "
            "schema, or the run would have to name them in --terms."
        )
    for label, marginal in zip(column_labels(run, peer, header), header.marginals, strict=True):
        end = start + feature_count(marginal)
        own = [*range(start, end)]
        start = end
        places[fold(label)] = own
        if marginal.is_spline:
            places[fold(label[len(f"{Function.SPLINE}(") : -1])] = own[:1]
    wanted = [term_text(term).replace("`", "") for term in spec.question.terms_of(peer) or ()]
    if unknown := [label for label in wanted if fold(label) not in places]:
        raise DataError(
            f"{peer} released no term {listing(unknown)}. Name some of: {listing([*places], 20)}."
        )
    if peer == run.hide_members and PRESENT.name in places.keys() - {*map(fold, wanted)}:
        _check_no_category(run, peer, header, wanted)
    return sorted({place for label in wanted for place in places[fold(label)]}) or [*range(start)]


def _check_no_category(run: RunSpec, peer: str, header: SketchHeader, kept: list[str]) -> None:
    """Refuse to keep a hidden contributor's category without `present`, which it was coded for."""
    labelled = zip(column_labels(run, peer, header), header.marginals, strict=True)
    if found := [name for name, m in labelled if m.levels and fold(name) in map(fold, kept)]:
        raise DataError(
            f"Without `present`, the people whom {peer} lacks would share a level of "
            f"{listing(found)} with some whom it has. Keep `present` in its terms, or start a new "
            "run."
        )
