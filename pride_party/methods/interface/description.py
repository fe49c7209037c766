"""How a method's release is put into words for the site's owner."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pride_protocol.choices import Unit
from pride_protocol.spec import RunSpec
from pride_protocol.v1.owner_pb2 import Release
from pride_protocol.v1.peer_pb2 import SketchHeader

Figures = list[dict[str, str | float | None]]
"""The rows of a labelled table."""


@dataclass(frozen=True)
class Export:
    """All that left a site in a release, beside any row for each person."""

    tables: dict[str, Figures]
    """The figures with their columns' names, by the title of each table."""
    details: dict[str, object]
    """The same figures under their names on the wire."""
    remarks: list[str]
    """Sentences on how to read the tables."""
    points: Sequence[tuple[int, float, float]] = ()
    """Each point of any histograms: its column's number, its place from −1 to 1, and its share."""


def columns_text(summary: Release) -> str:
    """The names of a release's columns, to follow its description. Old records have none."""
    more = summary.column_count - len(summary.column_names)
    names = ", ".join(summary.column_names) + f" and {more:,} more" * (more > 0)
    return names and f", from the column{'s' * (summary.column_count > 1)} {names}"


class Description(ABC):
    """The sentences that differ between methods. None of them reads a cell."""

    @abstractmethod
    def describe_offer(self, spec: RunSpec, features: int) -> str:
        """What a party with so many `features` would send, for the owner who must approve it."""

    def describe_protection(self, spec: RunSpec) -> str:
        """What the release hides. An unprotected method says instead why it hides nothing."""
        return {
            Unit.CELL: "any one of a person's values in those columns, but not what others imply",
            Unit.RECORD: "all of any one person's values in those columns",
        }[spec.unit]

    def describe_traffic(self) -> str:
        """What a party sends that is no release, and shows none of its values."""
        return "blinded IDs for the match"

    @abstractmethod
    def describe_stored(self, is_charged: bool) -> str:
        """What a resumed run still sends, once its release is stored."""

    @abstractmethod
    def told_by_holder(self) -> list[str]:
        """What the exchange tells others of a holder, outside the budget."""

    @abstractmethod
    def describe_shape(self, header: SketchHeader) -> str:
        """The audit log's words for a release with this `header`."""

    @abstractmethod
    def describe_release(self, summary: Release) -> str:
        """A sentence for a result, on the site's own release with this `summary`."""

    @abstractmethod
    def form_of(self, summary: Release) -> str:
        """The `form` of that release in a result's JSON."""

    def describe_for_paper(self, spec: RunSpec, peers: Sequence[str]) -> list[str]:
        """The sentences of a Methods paragraph on the noisy releases of these `peers`."""
        each = " from each" * (len(peers) > 1)
        hidden = {
            Unit.CELL: "any one value of one person in those columns",
            Unit.RECORD: "all of one person's values in those columns",
        }[spec.unit]
        uncovered = "the response, or the site's own columns in these estimates"
        if spec.hide_members in peers:
            hidden += f", and for whether {spec.hide_members} has that person at all"
        else:
            uncovered = (
                f"who is in {'the other file' if spec.hide_members else 'the study'}, {uncovered}"
            )
        return [
            f"The columns of {' and '.join(peers)} entered only through one release{each}, "
            f"which is (ε = {spec.epsilon:g}, δ = {spec.delta:g})-differentially private for "
            f"{hidden}. That guarantee does not cover {uncovered}."
        ]

    @abstractmethod
    def export(
        self, header: SketchHeader, summary: Release, follow_ups: Mapping[str, bytes]
    ) -> Export:
        """All that left beside the values: in the `header`, and in the `follow_ups` by holder."""
