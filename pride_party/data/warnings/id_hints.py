"""What to tell an owner whose IDs have not all matched. It rests on that site's own IDs alone."""

from collections.abc import Callable, Sequence

from pride_party.data.source import Source

_SAMPLE = 10_000

_ZEROS = "set `ignore_id_zeros = true` at every site"
_CASE = "set `ignore_id_case = true` at every site"


def _has_zeros(text: str) -> bool:
    return len(text) > 1 and text[0] == "0"


def _has_capitals(text: str) -> bool:
    return text.lower() != text


def id_hints(ids: Sequence[str], source: Source) -> str:
    """What in these `ids` could keep them from matching another site's at all."""
    hints = ""
    if not source.ignore_id_zeros and any(map(_has_zeros, ids)):
        hints += f" The IDs in {source.file} have leading zeros. To ignore them, {_ZEROS}."
    if not source.ignore_id_case and any(map(_has_capitals, ids)):
        hints += f" The IDs in {source.file} have capital letters. To ignore case, {_CASE}."
    return hints


def match_notes(ids: Sequence[str], shared: Sequence[str], source: Source) -> list[str]:
    """How many of the `ids` are `shared`, unless all are, and what sets the others apart."""
    if len(shared) == len(ids):
        return []
    found, step = set(shared), 1 + len(ids) // _SAMPLE
    matched = shared[:: 1 + len(shared) // _SAMPLE]
    unmatched = [each for each in ids[::step] if each not in found]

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
            f"has leading zeros, as others do. A peer may have lost them. If so, {_ZEROS}",
        ),
        (
            source.ignore_id_zeros,
            lambda text: text.isdigit() and len(text) < width,
            f"is as short as some others, which may have lost leading zeros. If so, {_ZEROS}",
        ),
        (
            source.ignore_id_case,
            _has_capitals,
            f"has capital letters, as others do. To ignore case, {_CASE}",
        ),
        (
            source.ignore_id_case,
            lambda text: text.upper() != text,
            f"has small letters, as others do. To ignore case, {_CASE}",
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
