"""The [ilc] section of a run file, as the keywords of `needlet_ilc`."""

from pathlib import Path

from jaxmoments._core import InputError, Keywords
from jaxmoments.cli.run_files._schema import ILCOptions
from jaxmoments.cli.run_files._sky_run import SkyRun
from jaxmoments.io.healpix import SkyMap, in_one_frame
from jaxmoments.io.runs import open_mask


def ilc_options(run: SkyRun) -> Keywords:
    """The keywords of `needlet_ilc`. The `fwhm` under [data] is the result's beam."""
    keys, entries, output = run.keys.ilc or ILCOptions(), run.maps.entries, run.keys.data.fwhm
    if output and not any(entry.fwhm is not None or entry.beam for entry in entries):
        with run.within("data"):
            raise InputError(f"Give the entry of {entries[0].files[0]} its `fwhm`, in arcmin.")
    if not any(entry.beam for entry in entries):
        output = output or min(entry.fwhm or 0.0 for entry in entries)
    elif output is None:
        with run.within("data"):
            raise InputError("With a tabulated `beam`, give the result's Gaussian one as `fwhm`.")
    options = keys.model_dump(include={"keep", "lmax", "peaks", "bias"}, exclude_none=True)
    with run.within("ilc"):
        if (mask := open_mask(keys, run.files)) is not None:
            in_one_frame([SkyMap(Path("the data"), run.geometry, [], {}), mask])
            options["mask"] = mask.whole().read(slice(None), nest=False)[0]
        return options | {"remove": _by_multipole(keys.remove), "output_fwhm": output}


def _by_multipole(
    remove: list[str] | dict[str, list[str]] | None,
) -> list[str] | dict[int, list[str]] | None:
    """Turn the keys of a TOML table, which are text, into multipoles."""
    if not isinstance(remove, dict):
        return remove
    if not all(key.isdecimal() and len(key) < 10 for key in remove):
        raise InputError(
            'The keys of `remove` must be multipoles, as in { 0 = ["dust.*"], 200 = [] }, not '
            f"{', '.join(remove)}."
        )
    return {int(key): names for key, names in remove.items()}
