"""Maps whose band-powers NaMaster has measured, and the program that recorded them.

With NaMaster installed, `python tests/namaster.py DATA_FOLDER` writes namaster.json again.
"""

import json
import sys
from pathlib import Path

import healpy
import numpy as np
from car import car_wcs
from scipy.ndimage import gaussian_filter

RECORD = Path(__file__).with_suffix(".json")
CASES = "wmap", "wmap_two_weights", "car"


def case(name, folder):
    """Two channels of I, Q and U, their weights and beams, the bins' edges, and any WCS."""
    if name == "car":
        white = np.random.default_rng(0).normal(size=(3, 3, 41, 60))
        sky, first, second = gaussian_filter(white, (0, 0, 1.0, 1.0))
        maps = (
            np.array([sky + 0.3 * first, sky + 0.3 * second]) * np.array([10, 2, 1])[:, None, None]
        )
        maps[:, 1] += 0.05 * maps[:, 0]
        weights = np.outer(np.hanning(41), np.hanning(60))
        return maps, [weights] * 2, [0.0, 0.0], range(2, 83, 16), car_wcs(1.5, (70.0, -54.0))
    file = "wmap7/wmap_band_iqumap_r9_7yr_{}_v4_udgraded32.fits"
    maps = 1e3 * np.array(
        [healpy.read_map(folder / file.format(b), (0, 1, 2)) for b in "VW"], float
    )
    latitude = healpy.pix2ang(32, np.arange(maps.shape[-1]), lonlat=True)[1]
    weights = np.sin(np.pi / 2 * np.clip((np.abs(latitude) - 20) / 15, 0, 1)) ** 2
    if name == "wmap":
        return maps, [weights] * 2, [0.0, 0.0], range(2, 93, 10), None
    other = np.sin(np.pi / 2 * np.clip((np.abs(latitude) - 30) / 20, 0, 1)) ** 2 * (
        2 + latitude / 90
    )
    return maps, [weights, other], [60.0, 30.0], range(2, 93, 10), None


def measured(name, folder, purify):
    """As `(field of the first channel, field of the second, bin)`."""
    import pymaster

    maps, weights, fwhm, edges, wcs = case(name, folder)
    lmax, fields = 95 if wcs is None else 119, []
    for own, weight, width in zip(maps, weights, fwhm, strict=True):
        beams = healpy.gauss_beam(np.radians(width / 60), lmax, pol=True).T
        options = {"wcs": wcs, "lmax": lmax, "lmax_mask": lmax}
        fields.append(
            [
                pymaster.NmtField(weight, own[:1], beam=beams[0], **options),
                pymaster.NmtField(weight, own[1:], beam=beams[1], purify_b=purify, **options),
            ]
        )
    ell = np.arange(lmax + 1)
    numbers = np.where((ell >= edges[0]) & (ell < edges[-1]), np.digitize(ell, edges) - 1, -1)
    bins = pymaster.NmtBin(bpws=numbers, ells=ell, lmax=lmax)
    rows = [[pymaster.compute_full_master(a, b, bins) for b in fields[1]] for a in fields[0]]
    blocks = [
        [own.reshape(1 + i, 1 + j, -1).transpose(2, 0, 1) for j, own in enumerate(row)]
        for i, row in enumerate(rows)
    ]
    return np.block(blocks).transpose(1, 2, 0)


if __name__ == "__main__":
    rounded = np.vectorize(lambda value: float(f"{value:.6e}"))
    record = {
        name: [
            rounded(measured(name, Path(sys.argv[1]), purify)).tolist() for purify in (False, True)
        ]
        for name in CASES
    }
    RECORD.write_text(json.dumps(record) + "\n", encoding="utf-8")
