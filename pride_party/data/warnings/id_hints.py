"""Hints for an owner whose IDs have not all matched, drawn from that site's own IDs alone."""

from collections.abc import Callable, Sequence

from pride_party.data.source import Source, listing

_SAMPLED_IDS = 10_000
"""The most IDs that are sampled from the site's list, and again from the matched ones."""

_IGNORE_ZEROS = "set `ignore_id_zeros = true` at every site"
"""The advice for IDs that may differ between sites in their leading zeros."""

_IGNORE_CASE = "set `ignore_id_case = true` at every site"
"""The advice for IDs that may differ between sites in their case."""


def _has_zeros(text: str) -> bool:
    return len(text) > 1 and text[0] == "0"


def _has_capitals(text: str) -> bool:
    return text.lower() != text


def id_hints(ids: Sequence[str], source: Source) -> str:
    """Sentences on what in these `ids` could keep them from matching another site's at all."""
    hints = ""
    if not source.ignore_id_zeros and any(map(_has_zeros, ids)):
        hints += f" The IDs in {source.file} have leading zeros. To ignore them, {_IGNORE_ZEROS}."
    if not source.ignore_id_case and any(map(_has_capitals, ids)):
        hints += f" The IDs in {source.file} have capital letters. To ignore case, {_IGNORE_CASE}."
    if len(source.id_columns) > 1:
        hints += (
            f" The IDs are {listing(source.id_columns)} together. Every site needs those columns "
            "in that order, and must write a date the same way, best as 1970-12-31."
        )
    return hints


def match_notes(ids: Sequence[str], shared: Sequence[str], source: Source) -> list[str]:
    """A note on how many `ids` are `shared`, unless all are, and on what sets the others apart."""
    if len(shared) == len(ids):
        return []
    shared_ids = set(shared)
    step = 1 + len(ids) // _SAMPLED_IDS
    matched = shared[:: 1 + len(shared) // _SAMPLED_IDS]
    unmatched = [each for each in ids[::step] if each not in shared_ids]

    def sets_apart(has: Callable[[str], bool]) -> bool:
        """Whether many IDs of this kind have not matched, and none has."""
        return sum(map(has, unmatched)) >= max(1, len(unmatched) / 10) and not any(
            map(has, matched)
        )

    lengths = set(map(len, matched))
    width = min(lengths) if len(lengths) == 1 else 0
    causes = [
        (
            source.ignore_id_zeros,
            _has_zeros,
            f"has leading zeros, as others do. A peer may have lost them. If so, {_IGNORE_ZEROS}",
        ),
        (
            source.ignore_id_zeros,
            lambda text: text.isdigit() and len(text) < width,
            "is as short as some others, which may have lost leading zeros. "
            f"If so, {_IGNORE_ZEROS}",
        ),
        (
            source.ignore_id_case,
            _has_capitals,
            f"has capital letters, as others do. To ignore case, {_IGNORE_CASE}",
        ),
        (
            source.ignore_id_case,
            lambda text: text.upper() != text,
            f"has small letters, as others do. To ignore case, {_IGNORE_CASE}",
        ),
        (
            False,
            lambda text: not text.isascii(),
            "has a letter such as é, as others do. Check `encoding` at every site",
        ),
    ]
    note = f"{len(shared):,} of this site's {len(ids):,} rows matched."
    hints = [
        f" No matched ID {hint}."
        for is_ruled_out, has, hint in causes
        if not is_ruled_out and sets_apart(has)
    ]
    return [note + "".join(hints[:1])]
