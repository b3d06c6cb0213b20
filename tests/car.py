"""The WCS of a CAR map."""

from astropy.wcs import WCS


def car_wcs(step, first, signs=(-1, 1)):
    """With pixels of `step` degrees, of which the first is at `(longitude, latitude)`."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [step * sign for sign in signs]
    wcs.wcs.crval, wcs.wcs.crpix = [first[0], 0.0], [1.0, 1 - first[1] / (step * signs[1])]
    return wcs
