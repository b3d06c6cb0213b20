"""The time of purified band-powers of six channels in two splits at nside 256, beside NaMaster's.

Ours include the covariance, and NaMaster's do not. NaMaster comes from conda-forge, so it may be in
another environment: give that one's interpreter as --python.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy
import numpy as np

NSIDE, EDGES, FWHM = 256, np.arange(30, 301, 10), np.array([91.0, 63.0, 30.0, 17.0, 11.0, 9.0])


def problem() -> tuple[np.ndarray, np.ndarray]:
    """Splits, and the weights of a tenth of the sky with a taper of 10 degrees."""
    radius = np.degrees(np.arccos(healpy.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[0]))
    inside = np.clip((np.degrees(np.arccos(0.8)) - radius) / 10, 0, 1)
    white = np.random.default_rng(0).normal(size=(3, len(FWHM), 2, len(radius)))
    return white[:2] + white[2, 0], inside - np.sin(2 * np.pi * inside) / (2 * np.pi)


def clocks() -> np.ndarray:
    """Seconds by the clock, and of all cores together."""
    return np.array([time.perf_counter(), time.process_time()])


def ours(splits: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import jaxmoments as jm
    from jaxmoments.analysis import measure_band_powers

    channels, start = jm.experiment("SO").channels("uK_CMB"), clocks()
    sky = jm.SkyMaps(channels, splits=splits, stokes="QU", pixel_window=False, fwhm=FWHM)
    data = measure_band_powers(sky, edges=EDGES, weights=weights, purify=True)
    return clocks() - start, data.values[np.triu_indices(len(FWHM))]


def theirs(splits: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With one workspace for all pairs, in which only the beams change."""
    import pymaster

    start, ell = clocks(), np.arange(3 * NSIDE)
    numbers = np.where((ell >= EDGES[0]) & (ell < EDGES[-1]), np.digitize(ell, EDGES) - 1, -1)
    bins = pymaster.NmtBin(bpws=numbers, ells=ell, lmax=ell[-1])
    beams = [healpy.gauss_beam(np.radians(w / 60), ell[-1], pol=True)[:, 2] for w in FWHM]
    first, second = (
        [pymaster.NmtField(weights, maps, purify_b=True) for maps in split] for split in splits
    )
    workspace, values = pymaster.NmtWorkspace.from_fields(first[0], second[0], bins), []
    for i, j in itertools.combinations_with_replacement(range(len(FWHM)), 2):
        pairs = (first[i], second[j]), (second[i], first[j])
        pseudo = np.mean([pymaster.compute_coupled_cell(*pair) for pair in pairs], axis=0)
        workspace.update_beams(beams[i], beams[j])
        values.append(workspace.decouple_cell(pseudo)[3])
    return clocks() - start, np.array(values)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable, help="one that can import pymaster")
    parser.add_argument("--peer-into", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peer_into:
        np.savez(options.peer_into, *theirs(*problem()))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "peer.npz"
        subprocess.run([options.python, __file__, "--peer-into", path], check=True)
        with np.load(path) as record:
            peer_seconds, expected = record.values()
    seconds, values = ours(*problem())
    difference = (np.abs(values - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()
    for kind, time_ours, time_peer in zip(("Wall", "CPU"), seconds, peer_seconds, strict=True):
        print(
            f"{kind} time: jaxmoments {time_ours:.1f} s, NaMaster {time_peer:.1f} s, "
            f"a ratio of {time_ours / time_peer:.2f}"
        )
    print(f"The values differ by {difference:.0e} of each spectrum's largest.")
