"""Runs a function of one pixel over many. It knows no physics."""

from jaxmoments._kernels._devices import choose_devices, placed, with_automatic_axes
from jaxmoments._kernels._host import Progress
from jaxmoments._kernels._mapping import map_pixels
from jaxmoments._kernels._program import usually

__all__ = ["Progress", "choose_devices", "map_pixels", "placed", "usually", "with_automatic_axes"]
