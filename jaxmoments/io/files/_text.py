"""Small files, packed or not: their text in whatever encoding it was saved, or their FITS parts."""

import contextlib
import gzip
import io
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import charset_normalizer

from jaxmoments._core import MOST_TEXT_BYTES, InputError

if TYPE_CHECKING:
    from astropy.io.fits import HDUList

FITS_BLOCK = 2880  # bytes, to a multiple of which FITS pads each header and each table
_OTHER_PACKING = re.compile(rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x9d")
# Digits and the micro sign are the same in all of Windows' code pages. Latin-1 takes any byte.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]


def require_file(path: Path, what: str) -> None:
    """Refuse a path that is not a file."""
    if not os.path.isfile(path):  # which, unlike pathlib, takes a name of any length
        problem = "is a folder" if os.path.isdir(path) else "does not exist"
        raise InputError(
            f"The {what} {path} {problem}. Check the path, which starts from the working folder, "
            "or from that of a run file that names it."
        )


def require_small(size: int, path: Path, what: str, most: int | None = None) -> None:
    """Refuse a file that unpacks to more than the limit, which by default is that of text."""
    if size > (most := most or MOST_TEXT_BYTES):
        raise InputError(
            f"The {what} {path} holds over {most:,} bytes. Check that it is the right "
            "file, or save the part that is needed."
        )


def read_bytes(path: Path, what: str, most: int | None = None) -> bytes:
    """The file's content, unpacked no further than the limit."""
    require_file(path, what)
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None
    with file, damage_reported(path, what):
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        raw = stream.read((most or MOST_TEXT_BYTES) + 1)
    require_small(len(raw), path, what, most)
    if _OTHER_PACKING.match(raw):
        raise InputError(f"The {what} {path} is packed, but not with gzip. Unpack it.")
    return raw


@contextlib.contextmanager
def damage_reported(path: Path, what: str) -> Iterator[None]:
    """Around a library's reader, which raises many kinds of error and warns of what is unused."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        brief = str(error).strip().split("\n")[0][:200].rstrip(".")
        raise InputError(f"The {what} {path} is damaged or cut short ({brief}).") from None


@contextlib.contextmanager
def opened_fits(raw: bytes, path: Path, what: str) -> Iterator["HDUList"]:
    """The parts of a FITS file that is whole."""
    from astropy.io import fits

    with damage_reported(path, what), fits.open(io.BytesIO(raw)) as parts:
        last = parts.fileinfo(len(parts) - 1)
        end = last["datLoc"] + last["datSpan"]
        # Astropy passes over a header that is cut short.
        if len(raw) % FITS_BLOCK or len(raw) < end or raw.startswith(b"XTENSION", end):
            raise OSError("it ends too early")
        yield parts


def read_text(path: Path, what: str) -> str:
    """The file's text, with every line ended by a newline alone."""
    return decode(read_bytes(path, what), path, what)


def decode(raw: bytes, path: Path, what: str) -> str:
    """As `read_text`, for content that has been read."""
    found = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=1.0)
    # Its own ranking is by language, which tables of numbers lack.
    texts = {str(match): "utf_8" in match.could_be_from_charset for match in found}
    ranked = [("\0" not in x, "\n" in x or "\r" in x, is_utf_8, x) for x, is_utf_8 in texts.items()]
    text = max(ranked, key=lambda entry: entry[:3])[-1] if ranked else "\0"
    if "\0" in text:
        raise InputError(f"The {what} {path} is not text, or is cut short. Save it in UTF-8.")
    # Files that were joined have byte-order marks within, and DOS ends a file with Ctrl-Z.
    text = re.sub("\r\r\n|\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if not text.strip():
        raise InputError(f"The {what} {path} is empty. Save it again.")
    return text
