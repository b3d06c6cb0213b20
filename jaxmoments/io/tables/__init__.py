"""Tables of spectra, templates and bands, in any format. Nothing here is public.

`read_table` gives the names and the cells of a file. `measurements`, `band` and `read_template`
turn them into numbers, by names and declared units alone. Prose is read only to raise doubts.
"""

from jaxmoments.io.tables._curves import band, multipoles, read_template
from jaxmoments.io.tables._formats import Source, read_table
from jaxmoments.io.tables._measurements import NO_VALUE, Measurements
from jaxmoments.io.tables._shapes import measurements

__all__ = [
    "NO_VALUE",
    "Measurements",
    "Source",
    "band",
    "measurements",
    "multipoles",
    "read_table",
    "read_template",
]
