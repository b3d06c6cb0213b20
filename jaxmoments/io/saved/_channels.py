"""Channels and their bands in a saved result. The keys here are the format's for ever."""

import numpy as np
from jaxtyping import Float

from jaxmoments._core import (
    Document,
    replaced,
)
from jaxmoments.instrument import RESPONSES, BandShape, Channels
from jaxmoments.io.saved._archive import as_array


def describe_channels(channels: Channels) -> Document:
    """Arrays may stand anywhere in it."""
    return {
        "frequencies": channels.frequencies,
        "unit": channels.unit,
        "solid_angle": channels.solid_angle,
        "convention": channels.convention,
        "bands": [shape and _describe_band(shape) for shape in channels._shapes] or None,
        # Not within each band: a gradient step on the channels moves a single frequency's too.
        "shifts": channels._shifts,
        "gains": channels._band_gains,
    }


def restore_channels(saved: Document) -> Channels:
    """The reverse. The nodes are the fit's own, however this release would compress a band."""
    channels = Channels(
        saved["frequencies"],
        saved["unit"],
        solid_angle=saved["solid_angle"],
        convention=saved["convention"],
    )
    if saved["bands"] is None:
        return channels
    if len(saved["bands"]) != len(channels):
        raise ValueError(f"it has {len(saved['bands'])} bands for {len(channels)} channels")
    return replaced(
        channels,
        _shapes=tuple(None if band is None else _restore_band(band) for band in saved["bands"]),
        _shifts=_row(saved["shifts"], len(channels)),
        _band_gains=_row(saved["gains"], len(channels)),
    )


def _describe_band(shape: BandShape) -> Document:
    return {
        "response": shape.response,
        "frequency_is_centroid": shape.is_centroid,
        "table": {"ratios": shape.rows, "weights": shape.row_weights},
        "nodes": {"ratios": shape.nodes, "weights": shape.weights},
        "error": np.float64(shape.error),
    }


def _restore_band(saved: Document) -> BandShape:
    if saved["response"] not in RESPONSES:
        raise ValueError(f"{saved['response']!r} is no response of this format")
    rows, row_weights, nodes, weights = (
        _row(saved[rule][key], len(saved[rule]["ratios"]))
        for rule in ("table", "nodes")
        for key in ("ratios", "weights")
    )
    return BandShape(
        rows=rows,
        row_weights=row_weights,
        nodes=nodes,
        weights=weights,
        response=saved["response"],
        error=float(saved["error"]),
        is_centroid=bool(saved["frequency_is_centroid"]),
    )


def _row(value: object, length: int) -> Float[np.ndarray, " entry"]:
    if (array := as_array(value)).shape != (length,):
        raise ValueError(f"an array of its bands has the shape {array.shape}, not ({length},)")
    return array.astype(float)
