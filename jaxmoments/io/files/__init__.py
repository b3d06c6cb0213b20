"""What all readers share: a file's text in any encoding, and the checks of a user's keys."""

from jaxmoments.io.files._keys import (
    AnySection,
    Column,
    Count,
    Finite,
    Positive,
    Section,
    TableKeys,
    Whole,
    validated,
)
from jaxmoments.io.files._text import (
    FITS_BLOCK,
    damage_reported,
    decode,
    opened_fits,
    read_bytes,
    read_text,
    require_file,
    require_small,
)

__all__ = [
    "FITS_BLOCK",
    "AnySection",
    "Column",
    "Count",
    "Finite",
    "Positive",
    "Section",
    "TableKeys",
    "Whole",
    "damage_reported",
    "decode",
    "opened_fits",
    "read_bytes",
    "read_text",
    "require_file",
    "require_small",
    "validated",
]
