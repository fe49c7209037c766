"""From a file's bytes to its text: gzip, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, cast

from pride_party.data import limits
from pride_party.data.files import FORMATS
from pride_party.data.source import FEW_ROWS
from pride_party.data.table import DataError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""The encoding of each byte-order mark. UTF-32's goes first, since it begins like UTF-16's."""

_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xce-\xd1][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
"""Matches the UTF-8 bytes of a Latin, Greek or Cyrillic letter, or of a three-byte character."""

_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|\xa8[\xa1-\xbf]")
"""Matches bytes that Windows-1252 lacks, or runs of high bytes in no Western European word."""


class Text:
    """Text with every kind of line end as "\\n", read within the limits."""

    def __init__(self, file: Path, stream: IO[str]) -> None:
        self._file = file
        self._stream = stream

    def line(self) -> str:
        """The next line with its end, or "" at the end of the file."""
        line = self._stream.readline(limits.MAX_LINE + 1)
        if len(line) > limits.MAX_LINE:
            raise DataError(
                f"{self._file} has a line of more than {limits.MAX_LINE:,} characters, the limit. "
                "Check that it is a table, or save it as Parquet."
            )
        return line

    def lines(self, size: int) -> str:
        """Whole lines, of about this many characters in all."""
        return self._stream.read(size) + self.line()


@contextmanager
def open_text(file: Path, encoding: str) -> Iterator[Text]:
    """The text of a `file`, which may be gzipped, in this `encoding`."""
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    with io.TextIOWrapper(_open_unpacked(file), "utf-8-sig" if is_utf8 else encoding) as stream:
        yield Text(file, stream)


def refuse_r_data(file: Path) -> None:
    """Refuse a `file` in one of R's own formats, with the line of R that converts it."""
    with _open_unpacked(file) as stream:
        start = stream.read(8)
    for magic, packing in ((b"BZh", bz2), (b"\xfd7zXZ", lzma)):
        if start.startswith(magic):
            with suppress(OSError), packing.open(file) as unpacked:
                start = unpacked.read(8)
    if re.match(rb"X\n\0|RD[XA][23]\n", start):
        read = "get(load({}))" if start.startswith(b"RD") else "readRDS({})"
        raise DataError(
            f"{file} is an R file. Save its table as CSV, with this line of R: write.csv("
            f'{read.format(json.dumps(file.name))}, "data.csv", row.names = FALSE)'
        )


def marked_encoding(file: Path) -> str | None:
    """The encoding that the file's byte-order mark gives, or None if it has no mark."""
    with _open_unpacked(file) as stream:
        start = stream.read(4)
    return next(
        (encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None
    )


def first_encoding(file: Path) -> str:
    """The encoding to try first for an unmarked file: UTF-16 if its start shows that, or UTF-8."""
    with _open_unpacked(file) as stream:
        start = stream.read(400)
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    if b"\0" in start[:16] or start.startswith((b"\xd0\xcf\x11\xe0", b"%PDF", b"$FL2", b"<stata")):
        raise DataError(f"{file} is not {FORMATS}. Save it as one of those.")
    return "utf-8"


def second_encoding(file: Path) -> str:
    """Windows-1252 for a file that is not UTF-8, unless a line speaks against that."""
    line = 1
    with open_text(file, "latin-1") as text:
        while block := text.lines(2**20).encode("latin-1"):
            for pattern, problem in (
                (_UTF8_LETTER, "looks like UTF-8, and another line does not"),
                (_NOT_WESTERN, "is neither UTF-8 nor Windows-1252"),
            ):
                if found := pattern.search(block):
                    line += block.count(b"\n", 0, found.start())
                    raise DataError(
                        f"{file}: line {line} {problem}. Save the file as UTF-8, or name its "
                        'encoding, as in `encoding = "cp1251"`.'
                    )
            line += block.count(b"\n")
    return "cp1252"


def encoding_questions(file: Path) -> list[str]:
    """A question to the owner if the file is not UTF-8, but would be without a few of its lines."""
    invalid = 0
    has_utf8 = False
    with open_text(file, "latin-1") as text:
        while (line := text.line().encode("latin-1")) and invalid < FEW_ROWS:
            valid = line.decode(errors="ignore")
            invalid += len(valid.encode()) < len(line)
            has_utf8 |= not valid.isascii()
    if invalid >= FEW_ROWS or not has_utf8:
        return []
    return ["A few cells decide that other text is Windows-1252, and not UTF-8. Set `encoding`"]


def check_expansion(file: Path) -> None:
    """Refuse a decompression bomb before it is parsed, by unpacking its start and keeping none."""
    with _open_unpacked(file) as stream:
        stream.seek(limits.SMALL_FILE)
        stream.read(1)


class _Gzip(gzip.GzipFile):
    """A gzipped file that checks the limits on its unpacked size at each read."""

    def read(self, size: int | None = -1) -> bytes:
        return self._checked(super().read(size))

    def read1(self, size: int = -1) -> bytes:
        return self._checked(super().read1(size))

    def _checked(self, data: bytes) -> bytes:
        packed = self.myfileobj.tell() if self.myfileobj else 0
        limits.check_unpacked(Path(self.name), packed, self.tell(), limits.MAX_UNPACKED)
        return data


def _open_unpacked(file: Path) -> IO[bytes]:
    with file.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], _Gzip(file)) if packed else file.open("rb")
