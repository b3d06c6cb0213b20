"""Small files, packed or not: their text in whatever encoding it was saved, or their FITS parts."""

import codecs
import contextlib
import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jaxmoments._core import MOST_TEXT_BYTES, InputError

if TYPE_CHECKING:
    from astropy.io.fits import HDUList

FITS_BLOCK = 2880  # bytes, to a multiple of which FITS pads each header and each table
_OTHER_PACKING = re.compile(rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x9d")
# For bytes that are not UTF-8. Digits and the micro sign are the same in Windows-1250 to 1258.
_FROM_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def require_file(path: Path, what: str) -> None:
    """Refuse a path that is not a file."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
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
        with path.open("rb") as file:
            is_packed = file.peek(2).startswith(b"\x1f\x8b")
            stream = gzip.GzipFile(fileobj=file) if is_packed else file
            raw = stream.read((most or MOST_TEXT_BYTES) + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise damaged(path, what, error) from None
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None
    require_small(len(raw), path, what, most)
    if _OTHER_PACKING.match(raw):
        raise InputError(f"The {what} {path} is packed, but not with gzip. Unpack it.")
    return raw


def damaged(path: Path, what: str, cause: object) -> InputError:
    """The error for a file that its format's reader gave up on."""
    brief = str(cause).strip().split("\n")[0][:200].rstrip(".")
    return InputError(f"The {what} {path} is damaged or cut short ({brief}). Save it again.")


@contextlib.contextmanager
def opened_fits(raw: bytes, path: Path, what: str) -> Iterator["HDUList"]:
    """The parts of a FITS file that is whole. Whatever fails while they are read is damage."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(raw)) as parts:
            last = parts.fileinfo(len(parts) - 1)
            end = last["datLoc"] + last["datSpan"]
            # Astropy passes over a header that is cut short.
            if len(raw) % FITS_BLOCK or len(raw) < end or raw.startswith(b"XTENSION", end):
                raise OSError("it ends too early")
            yield parts
    except InputError:
        raise
    except Exception as error:  # astropy raises many kinds
        raise damaged(path, what, error) from None


def read_text(path: Path, what: str) -> str:
    """The file's text, with every line ended by a newline alone."""
    return decode(read_bytes(path, what), path, what)


def decode(raw: bytes, path: Path, what: str) -> str:
    """As `read_text`, for content that has been read."""
    raw = raw.removeprefix(codecs.BOM_UTF8)
    encoding = _encoding(raw)
    if encoding != "utf-8" and len(raw) % 2:
        raise damaged(path, what, "it ends within a character")
    if encoding == "utf-8":
        text = raw.decode(encoding, errors="surrogateescape").translate(_FROM_WINDOWS)
    else:
        text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"The {what} {path} is not text. Save it as plain text in UTF-8.")
    # Files that were joined have byte-order marks within, and DOS ends a file with Ctrl-Z.
    text = re.sub("\r\r\n|\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if not text.strip():
        raise InputError(f"The {what} {path} is empty. Save it again.")
    return text


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", raw[1::2]), ("utf-16-be", raw[::2])):
        if high_bytes.count(0) > 0.5 * len(high_bytes):
            return encoding
    return "utf-8"
