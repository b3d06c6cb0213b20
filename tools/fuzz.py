"""Coverage-guided fuzzing of the parsers: any file must give a result or an InputError.

Run `python tools/fuzz.py TARGET CORPUS -max_total_time=600 -timeout=10`, with atheris installed.
The corpus is a folder of sample files, and the other arguments are libFuzzer's.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["jaxmoments.io"]):
    import jaxmoments.io
    from jaxmoments import InputError
    from jaxmoments.io import tables
    from jaxmoments.io.files import TableKeys

KEYS = [
    {},
    {"solid_angle": 1e-4, "fill": -999.0, "upper_limits": [], "frequency_unit": "MHz"},
    {"columns": {"frequency": 1, "value": 2, "sigma": 3}, "value_unit": "mJy"},
    {"columns": {"calibration": 4, "instrument": 1}, "limit_significance": 5.0},
    {"column_frequencies": {"Flux_K": 22.8, "Flux_Q": 40.7}},
]


def table(path: Path, size: int) -> None:
    keys = TableKeys(unit="Jy", **KEYS[size % len(KEYS)])
    with contextlib.suppress(InputError):
        jaxmoments.io.spectrum_in_file(keys, path, keep_gaps=size % 2 == 0)
    with contextlib.suppress(InputError):
        tables.read_template(path, None) if size % 2 else tables.band(
            tables.read_table(path), None, None
        )


def dataset(path: Path, size: int) -> None:
    """The files that it names must lie in the working folder."""
    with contextlib.suppress(InputError):
        jaxmoments.io.read_bicep_keck(path)


def main() -> None:
    target = {"table": table, "dataset": dataset}[sys.argv.pop(1)]
    warnings.simplefilter("ignore")
    with tempfile.NamedTemporaryFile(dir=".") as file:

        def one(content: bytes) -> None:
            Path(file.name).write_bytes(content)
            target(Path(file.name), len(content))

        atheris.Setup(sys.argv, one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
