"""A table's data, which refuse a call that leaves their upper limits or their gains behind."""

from typing import SupportsIndex

import numpy as np
from jaxtyping import Bool, Float

from jaxmoments._core import AnyArray, InputError


class _Marked(np.ndarray):
    """Indexing, copying and scaling keep the marks. A sum or a comparison is a plain array."""

    is_limit: Bool[np.ndarray, "..."] | None = None
    has_gains = False

    def __array_finalize__(self, source: AnyArray, /) -> None:
        self.has_gains = getattr(source, "has_gains", False)
        if (marks := getattr(source, "is_limit", None)) is not None:
            # After a reshape or a transpose, any datum may be the limit.
            same = marks.shape == self.shape
            self.is_limit = marks if same else np.broadcast_to(marks.any(), self.shape)

    def __getitem__(self, key: AnyArray) -> AnyArray:
        picked = self.view(np.ndarray)[key]
        if self.is_limit is None or not isinstance(picked, np.ndarray):
            return picked
        return with_limits_marked(picked, self.is_limit[key], self.has_gains)

    def __array_wrap__(
        self, array: AnyArray, context: object = None, return_scalar: bool = False, /
    ) -> AnyArray:
        plain = array.view(np.ndarray)
        if self.is_limit is not None and plain.shape == self.shape and plain.dtype.kind == "f":
            return with_limits_marked(plain, self.is_limit, self.has_gains)
        return plain[()] if return_scalar else plain

    def __reduce_ex__(self, protocol: SupportsIndex, /) -> AnyArray:
        """A pickle must not name a private class."""
        return self.view(np.ndarray).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def with_limits_marked(
    data: Float[np.ndarray, "*shape"], is_limit: Bool[np.ndarray, "*shape"], has_gains: bool = False
) -> Float[np.ndarray, "*shape"]:
    """A view of the data; or the data themselves, if there is nothing to leave behind."""
    if not (is_limit.any() or has_gains):
        return data
    marked = data.view(_Marked)
    marked.is_limit, marked.has_gains = is_limit, has_gains
    return marked


def require_no_limits(data: object) -> None:
    """For a call that was given no `upper_limits`."""
    if not isinstance(data, _Marked) or data.is_limit is None:
        return
    if (data.is_limit & np.isfinite(data)).any():
        raise InputError(
            "The table marks some of these data as upper limits. Give "
            "`upper_limits=table.upper_limits`, or `upper_limits=False` to fit them as detections."
        )


def require_no_gains(data: object) -> None:
    """For a call that was given no `calibration`."""
    if isinstance(data, _Marked) and data.has_gains:
        raise InputError(
            "The table has calibration errors for these data. Give "
            "`calibration=table.calibration`, or `calibration=0` to leave them out."
        )
