"""A release by sums as labelled tables, for the owner who wants to see what left the site."""

from collections.abc import Mapping
from itertools import chain, combinations, product

from pride_party.methods.interface.description import Figures
from pride_protocol.v1.owner_pb2 import Release, ScoredColumn
from pride_protocol.v1.peer_pb2 import SketchHeader, SumsRelease


def column_rows(header: SketchHeader, summary: Release) -> Figures:
    """Each column's range or number of levels, and its noisy share of missing values."""
    return [
        {
            "column": _name(column),
            "levels": column.levels or None,
            "low": None if column.levels else column.low,
            "high": None if column.levels else column.high,
            "noisy_missing_share": sent.missing_share if sent.HasField("missing_share") else None,
        }
        for column, sent in zip(summary.sums.columns, header.marginals, strict=True)
    ]


def histogram_rows(header: SketchHeader, summary: Release) -> Figures:
    """Each point of each numeric column's noisy histogram, in that column's own units."""
    return [
        {
            "column": _name(column),
            "value": column.low + (point + 1) / 2 * (column.high - column.low),
            "noisy_share": share,
        }
        for column, sent in zip(summary.sums.columns, header.marginals, strict=True)
        for point, share in zip(sent.points, sent.shares, strict=True)
    ]


def sum_rows(
    header: SketchHeader, summary: Release, releases: Mapping[str, SumsRelease]
) -> Figures:
    """Each masked sum that a holder got: what it sums over that holder's fitted rows."""
    rows: Figures = []
    for holder, release in releases.items():
        scores = [_scores(column, release.scores_missing) for column in summary.sums.columns]
        factors = ["", *(f" × {holder}'s column {n}" for n in range(1, len(release.weights)))]
        each = [score for linear, squares in scores for score in (*linear, *squares)]
        places = [(n, score) for n, (linear, _) in enumerate(scores) for score in linear]
        labels = chain(
            (score + factor for factor, score in product(factors, each)),
            (f"{a} × {b}" for (one, a), (other, b) in combinations(places, 2) if one != other),
            (
                f"{bin_['column']} near {bin_['value']:.4g}"
                for bin_ in histogram_rows(header, summary)
                if release.counts
            ),
        )
        values = chain(release.sums, release.products, release.counts)
        rows += [
            {"holder": holder, "sum_of": label, "masked_value": str(value)}
            for label, value in zip(labels, values, strict=True)
        ]
    return rows


def _name(column: ScoredColumn) -> str:
    first = column.features[0]
    if column.levels:
        return first.partition("=")[0]
    return first[:-1] if len(column.features) > 1 else first  # A spline's features are numbered.


def _scores(column: ScoredColumn, asks_for_missing: bool) -> tuple[list[str], list[str]]:
    """The names of the `column`'s linear scores and of its squares, in `RowScorer`'s order."""
    name = _name(column)
    if column.levels > 2:
        return [f"{name}'s first level", *column.features], []
    linear = column.features[0] if column.levels else name
    is_missing = [f"{name} is missing"] * (asks_for_missing and column.scores_missing)
    return [linear, *is_missing], [f"({linear})²"]
