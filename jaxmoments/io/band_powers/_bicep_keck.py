"""Band-powers as BICEP/Keck releases them, in CosmoMC's `.dataset`.

That has lines of `key = value`, which name tables of plain numbers.
"""

import contextlib
import itertools
import numbers
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxmoments._core import (
    MOST_MATRIX_BYTES,
    MOST_MULTIPOLE,
    InputError,
    Keywords,
    pair_numbers,
    unknown_name,
)
from jaxmoments.analysis import BandPowers, d_ell_factor
from jaxmoments.instrument import Bandpass, Channels
from jaxmoments.io.files import damage_reported, read_text, require_file, require_small

_MOST_INCLUDED = 16  # files
_TRUTHS = {"t": True, "true": True, "f": False, "false": False}
_LIKELIHOODS = {"hl": "hamimeche_lewis", "gaussian": "gaussian"}
# The keys that are read; and those that only say how CosmoMC runs, or how it parametrises the
# foregrounds, for which the caller has a model. Any other key is refused.
_KNOWN = re.compile(
    r"like_approx|map_names|map_fields|maps_use|fields_use|binned|nbins|use_m(in|ax)|cl_lm(in|ax)"
    r"|cl_(hat|noise|fiducial)_(file|order)|cl_(hat|fiducial)_includes_noise|bandpass\[.*\]"
    r"|covmat_(fiducial|cl|scale)|bin_window_(files|in_order|out_order)"
    r"|name|dataset_format|maps_required|nuisance_params|fpivot_.*|lform_.*_decorr"
)


class Dataset:
    """Its keys, as GetDist's `IniFile` reads them."""

    def __init__(self, path: Path) -> None:
        self.path, self._values, self._count = path, dict[str, str](), 0
        self._read(path, is_default=False)
        for key in (key for key, value in self._values.items() if value):
            if not _KNOWN.fullmatch(key) and (key != "aberration_coeff" or self.number(key)):
                raise InputError(f"{path} has `{key}`, which cannot be applied. Remove that line.")

    def _read(self, path: Path, is_default: bool) -> None:
        """A file's own keys, then those of its `INCLUDE`s, then those that its `DEFAULT`s add."""
        self._count += 1
        if self._count > _MOST_INCLUDED:
            raise InputError(f"{self.path} includes itself, or over {_MOST_INCLUDED - 1} files.")
        others = []
        for number, whole in enumerate(read_text(path, "dataset").split("\n"), start=1):
            if (line := re.split(r"(?:^|\s)#", whole)[0].strip()) == "END":
                break
            key, sign, value = map(str.strip, line.partition("="))
            key = re.sub(r"^\w+", lambda word: word[0].lower(), key)  # but not a map's name
            value = os.path.expandvars(re.sub(r"\$\((\w+)\)", r"${\1}", value))
            if found := re.fullmatch(r"(INCLUDE|DEFAULT)\((.+)\)", line):
                others.append((found[1] == "DEFAULT", path.parent / found[2]))
            elif line and not sign:
                raise InputError(f"{path}, line {number}: write `key = value`, or begin it with #.")
            elif line and self._values.setdefault(key, value) != value and not is_default:
                raise InputError(f"{path}, line {number}: `{key}` is given twice. Keep one.")
        for adds_defaults, other in sorted(others, key=lambda entry: entry[0]):
            self._read(other, is_default or adds_defaults)

    def get(self, key: str) -> str:
        return self._values.get(key, "")

    def text(self, key: str) -> str:
        if not (value := self.get(key)):
            raise InputError(f"It lacks `{key}`. Add a line `{key} = ...`.")
        return value

    def file(self, key: str, number: int | None = None) -> Path:
        name = self.text(key).replace("\\", "/")
        if number is not None and "%u" not in name and number > 1:
            raise InputError(f"`{key}` needs %u where the bin's number goes.")
        return self.path.parent / name.replace("%u", str(number))

    def flag(self, key: str, default: bool) -> bool:
        if (text := self.get(key).strip(".").lower()) and text not in _TRUTHS:
            raise InputError(f"`{key}` must be T or F, not {self.get(key)!r}.")
        return _TRUTHS.get(text, default)

    def number(self, key: str, default: float | None = None) -> float:
        text = self.text(key) if default is None else self.get(key) or default
        with contextlib.suppress(ValueError):
            return float(text)
        raise InputError(f"`{key}` must be a number, not {text!r}.")

    def whole_number(self, key: str, most: int, default: int | None = None) -> int:
        if not (0 <= (value := self.number(key, default)) <= most and value == int(value)):
            raise InputError(f"`{key}` must be a whole number up to {most:,}, not {value:g}.")
        return int(value)


def read_rows(
    path: Path, width: int, columns: Int[np.ndarray, " column"] | slice = slice(None)
) -> Float[np.ndarray, "row column"]:
    """Some columns of a table of plain numbers."""
    require_file(path, "table")
    require_small(path.stat().st_size, path, "table", MOST_MATRIX_BYTES)
    with damage_reported(path, "table"):
        rows = np.loadtxt(path, encoding="utf-8-sig", ndmin=2)
    if rows.shape[1] != width or not np.isfinite(rows[:, columns]).all():
        raise InputError(f"{path}: there should be {width:,} finite numbers in each row. Check it.")
    return rows[:, columns]


def read_bicep_keck(
    path: str | os.PathLike[str],
    *,
    maps: Sequence[str] | None = None,
    bins: Iterable[int] | None = None,
    likelihood: str | None = None,
) -> BandPowers:
    """The band-powers of a `.dataset`, with its bands, windows, noise and covariance, in uK_CMB.

    Args:
        maps: Those of the file's `map_names` that become the channels, in this order. By default,
            those of its `maps_use`, or else of its `fields_use`, or else all B maps. Between an E
            and a B map, a model's spectrum is that of EB.
        bins: Their numbers, counting from 0. By default, from its `use_min` to its `use_max`.
        likelihood: "hamimeche_lewis" or "gaussian", in place of the one that the file asks for.

    Example:
        >>> maps = ["BK15_95_B", "BK15_150_B", "P353_B"]
        >>> data = jm.io.read_bicep_keck("data/bk15/BK15_BB.dataset", maps=maps, bins=range(5))
        >>> data.values.shape, data.likelihood
        ((3, 3, 5), 'hamimeche_lewis')
    """
    dataset = Dataset(Path(path))
    try:
        return _Selection(dataset, maps, bins).band_powers(likelihood)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Selection:
    """Some maps and bins. Their pairs are numbered as by `numpy.triu_indices`."""

    def __init__(
        self, dataset: Dataset, maps: Sequence[str] | None, bins: Iterable[int] | None
    ) -> None:
        if not dataset.flag("binned", True):
            raise InputError("It has `binned = F`, but only binned spectra can be read.")
        self._dataset, self._count = dataset, dataset.whole_number("nbins", MOST_MULTIPOLE)
        self._maps, self._bins = self._chosen_maps(maps), self._chosen_bins(bins)
        self._pairs = list(itertools.combinations_with_replacement(self._maps, 2))

    def _chosen_maps(self, maps: Sequence[str] | None) -> list[str]:
        names, fields = (self._dataset.text(key).split() for key in ("map_names", "map_fields"))
        if len(fields) != len(names):
            raise InputError("`map_fields` needs one entry for each of `map_names`.")
        self._fields = dict(zip(names, fields, strict=True))
        if maps is None:
            fields = self._dataset.get("fields_use").upper().split() or ["B"]
            used = self._dataset.get("maps_use").split()
            maps = sorted(used, key=lambda name: (*names, name).index(name))
            maps = maps or [name for name in names if self._fields[name].upper() in fields]
        chosen = [maps] if isinstance(maps, str) else list(maps)
        for name in (name for name in chosen if name not in names):
            raise unknown_name("map", name, names)
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError(f"`maps` must name one or more of {', '.join(names)}, each once.")
        return chosen

    def _chosen_bins(self, bins: Iterable[int] | None) -> list[int]:
        if bins is None:
            ends = {"use_min": 1, "use_max": self._count}
            first, last = (self._dataset.whole_number(k, self._count, v) for k, v in ends.items())
            bins = range(first - 1, last)
        chosen = list(itertools.islice(bins, self._count + 1)) if isinstance(bins, Iterable) else []
        is_known = all(isinstance(b, numbers.Integral) and 0 <= b < self._count for b in chosen)
        if not (chosen and is_known and len(set(chosen)) == len(chosen)):
            raise InputError(
                f"`bins` must list whole numbers from 0 to {self._count - 1}, each once."
            )
        return chosen

    def band_powers(self, likelihood: str | None) -> BandPowers:
        if likelihood is None:
            asked = self._dataset.get("like_approx").lower() or "gaussian"
            if asked not in _LIKELIHOODS:
                raise unknown_name("`like_approx`", asked, ["HL", "gaussian"])
            likelihood = _LIKELIHOODS[asked]
        others: Keywords = {}
        if likelihood == "hamimeche_lewis":
            others = {"noise": self._table("cl_noise"), "fiducial": self._signal("cl_fiducial")}
        return BandPowers(
            Channels(list(map(self._band, self._maps)), "uK_CMB"),
            self._signal("cl_hat"),
            self._windows(),
            covariance=self._covariance(),
            likelihood=likelihood,
            names=self._maps,
            modes="".join(self._fields[name].upper() for name in self._maps),
            **others,
        )

    def _columns(self, key: str) -> tuple[Int[np.ndarray, " pair"], int]:
        """Where each pair stands in that order of spectra, and how many those are."""
        order, columns = self._dataset.text(key).split(), []
        for first, second in self._pairs:
            names = f"{first}x{second}", f"{second}x{first}"
            if len(found := [place for place, name in enumerate(order) if name in names]) != 1:
                raise InputError(f"`{key}` must list {names[0]} once. Mend it, or leave out a map.")
            columns += found
        return np.array(columns), len(order)

    def _numbered(self, path: Path, key: str, numbers: list[int]) -> Float[np.ndarray, "pair row"]:
        """The rows that begin with those numbers."""
        columns, width = self._columns(key)
        table = read_rows(path, 1 + width, columns=np.append(0, 1 + columns))
        places = {number: place for place, number in enumerate(table[:, 0])}
        if len(places) < len(table) or not places.keys() >= set(numbers):
            span = f"{min(numbers)} to {max(numbers)}"
            raise InputError(f"{path} needs one row for each of the numbers {span}. Check it.")
        return table[[places[number] for number in numbers], 1:].T

    def _table(self, stem: str) -> Float[np.ndarray, "channel channel bin"]:
        path = self._dataset.file(f"{stem}_file")
        rows = self._numbered(path, f"{stem}_order", [number + 1 for number in self._bins])
        return rows[pair_numbers(len(self._maps))]

    def _signal(self, stem: str) -> Float[np.ndarray, "channel channel bin"]:
        has_noise = self._dataset.flag(f"{stem}_includes_noise", False)
        return self._table(stem) - (self._table("cl_noise") if has_noise else 0)

    def _windows(self) -> Float[np.ndarray, "pair bin ell"]:
        """The file's act on `D_l`, and these on `C_l`."""
        dataset, key = self._dataset, "bin_window_in_order"
        if dataset.get("bin_window_out_order").split() not in ([], dataset.text(key).split()):
            raise InputError(
                "Its windows carry one spectrum into another, which cannot be applied. "
                f"`bin_window_out_order` must be the same as `{key}`."
            )
        last = dataset.whole_number("cl_lmax", MOST_MULTIPOLE)
        ell = np.arange(dataset.whole_number("cl_lmin", last), last + 1)
        windows = np.zeros((len(self._pairs), len(self._bins), last + 1))
        for place, number in enumerate(self._bins):
            path = dataset.file("bin_window_files", number + 1)
            rows = self._numbered(path, key, ell.tolist())
            windows[:, place, ell] = rows * d_ell_factor(ell)
        return windows

    def _covariance(self) -> Float[np.ndarray, "pair bin pair bin"]:
        columns, width = self._columns("covmat_cl")
        places, size = np.add.outer(columns, width * np.array(self._bins)), width * self._count
        path = self._dataset.file("covmat_fiducial")
        matrix = read_rows(path, size, columns=places.ravel())
        if len(matrix) != size:
            raise InputError(f"{path} has {len(matrix):,} rows, not {size:,}. Copy it again.")
        scale = self._dataset.number("covmat_scale", 1.0)
        return scale * matrix[places.ravel()].reshape(places.shape * 2)

    def _band(self, name: str) -> Bandpass:
        path = self._dataset.file(f"bandpass[{name}]")
        try:
            nu, transmission = read_rows(path, 2).T
            return Bandpass(nu, transmission, "intensity")
        except InputError as error:
            raise InputError(f"The band of {name}: {error}") from None
