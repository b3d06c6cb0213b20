"""Data that know which of them are upper limits, so that a call that is not told so can warn."""

from typing import SupportsIndex

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import AnyArray, warn


class _Censored(np.ndarray):
    """Indexing keeps the marks. Whatever is computed from it is a plain array."""

    is_limit: Bool[np.ndarray, "..."] | None = None

    def __getitem__(self, key: AnyArray) -> AnyArray:
        picked = self.view(np.ndarray)[key]
        if self.is_limit is None or not isinstance(picked, np.ndarray):
            return picked
        return with_limits_marked(picked, self.is_limit[key])

    def __array_wrap__(
        self, array: AnyArray, context: object = None, return_scalar: bool = False, /
    ) -> AnyArray:
        return array[()] if return_scalar else array

    def __reduce_ex__(self, protocol: SupportsIndex, /) -> AnyArray:
        """A pickle must not name a private class."""
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def with_limits_marked(
    data: Float[np.ndarray, "*shape"], is_limit: Bool[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """A view of the data; or the data themselves, if none is a limit."""
    if not is_limit.any():
        return data
    marked = data.view(_Censored)
    marked.is_limit = is_limit
    return marked


def warn_of_forgotten_limits(data: object) -> None:
    """For a call that was given no `upper_limits`."""
    if (
        not isinstance(data, _Censored)
        or data.is_limit is None
        or data.is_limit.shape != data.shape
    ):
        return
    if count := np.count_nonzero(data.is_limit & np.isfinite(data)):
        warn(
            f"The table marks {count:,} of these data as upper limits, but they are taken for "
            "detections. Give `upper_limits=table.upper_limits`, or set those data to NaN."
        )
