"""Runs a function of one pixel over many. It knows no physics."""

from jaxmoments._kernels._devices import choose_devices, placed, with_automatic_axes
from jaxmoments._kernels._interface import Progress, capacity
from jaxmoments._kernels._mapping import map_pixels

__all__ = ["Progress", "capacity", "choose_devices", "map_pixels", "placed", "with_automatic_axes"]
