"""JAX's operations that move, join and reduce arrays. Each takes a primitive's parameters."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
from jax.lax import GatherScatterMode
from jaxtyping import PyTree

from jaxmoments._kernels._graph._arithmetic import as_number, is_nan, maximum, minimum
from jaxmoments._kernels._graph._nodes import Counter, Graph, Node, Offset, Unsupported
from jaxmoments._kernels._graph._tensors import (
    MOST_SPELT_OUT,
    SPELT,
    AxisLayout,
    Index,
    Shape,
    Tensor,
    concatenated,
    elementwise,
)

_FOLDS: dict[str, tuple[Callable[[Node, Node], Node], float]] = {
    "sum": (Node.__add__, 0.0),
    "prod": (Node.__mul__, 1.0),
    "max": (maximum, -math.inf),
    "min": (minimum, math.inf),
}


def iota(graph: Graph, shape: Shape, dimension: int) -> Tensor:
    def place(index: Index) -> Node:
        constant, terms = index[dimension]
        return graph.counter(terms[0][0]) if terms else graph.constant(constant)

    layout: list[AxisLayout] = [None] * len(shape)
    layout[dimension] = shape[dimension] > MOST_SPELT_OUT or SPELT
    return Tensor.of(graph, shape, layout, place)


def part_along(x: Tensor, axis: int, start: Offset, length: int) -> Tensor:
    starts = [start if own == axis else Offset() for own in range(len(x.shape))]
    return x.part(starts, (*x.shape[:axis], length, *x.shape[axis + 1 :]))


def stack(*pieces: Tensor, axis: int, **_: object) -> Tensor:
    shape = (*pieces[0].shape[:axis], 1, *pieces[0].shape[axis:])
    return concatenated([piece.reshaped(shape) for piece in pieces], axis)


def _without(shape: Shape, axes: Sequence[int]) -> Shape:
    return tuple(length for axis, length in enumerate(shape) if axis not in axes)


def _split(x: Tensor, sizes: Sequence[int], axis: int, **_: object) -> list[Tensor]:
    starts = itertools.accumulate(sizes, initial=0)
    return [
        part_along(x, axis, Offset(int(a)), int(n)) for a, n in zip(starts, sizes, strict=False)
    ]


def _unstack(x: Tensor, axis: int, **_: object) -> list[Tensor]:
    rows = _split(x, [1] * x.shape[axis], axis)
    return [row.reshaped(_without(x.shape, [axis])) for row in rows]


def _slice(
    x: Tensor, start_indices: Shape, limit_indices: Shape, strides: Shape | None, **_: object
) -> Tensor:
    steps = strides or [1] * len(x.shape)
    shape = tuple(map(len, map(range, start_indices, limit_indices, steps)))
    return x.part(list(map(Offset, start_indices)), shape, steps)


def _reverse(x: Tensor, dimensions: Sequence[int], **_: object) -> Tensor:
    starts = [Offset((n - 1) * (axis in dimensions)) for axis, n in enumerate(x.shape)]
    return x.part(starts, x.shape, [-1 if k in dimensions else 1 for k in range(len(x.shape))])


def _reshape(x: Tensor, new_sizes: Shape, dimensions: Shape | None, **_: object) -> Tensor:
    return (x if dimensions is None else x.transposed(dimensions)).reshaped(new_sizes)


def _pad(
    x: Tensor, value: Tensor, padding_config: Sequence[tuple[int, int, int]], **_: object
) -> Tensor:
    def filling(like: Shape, axis: int, length: int) -> Tensor:
        return Tensor.filled(value.nodes.item(), (*like[:axis], length, *like[axis + 1 :]))

    for axis, (low, high, between) in enumerate(padding_config):
        if between and (length := x.shape[axis]) > 1:
            before, after = x.shape[:axis], x.shape[axis + 1 :]
            apart = x.reshaped((*before, length, 1, *after))
            apart = concatenated([apart, filling(apart.shape, axis + 1, between)], axis + 1)
            x, high = apart.reshaped((*before, length * (1 + between), *after)), high - between
        ends = [filling(x.shape, axis, max(length, 0)) for length in (low, high)]
        x = concatenated([ends[0], x, ends[1]], axis)
        if min(low, high) < 0:
            x = part_along(
                x, axis, Offset(-min(low, 0)), x.shape[axis] + min(low, 0) + min(high, 0)
            )
    return x


def _clamped(start: Node, highest: int) -> Node:
    """Clamp an index to the range from 0 to `highest`. NaN becomes 0."""
    if not highest:
        return start.graph.constant(0.0)
    return (start > 0.0).choose((start < float(highest)).choose(start, float(highest)), 0.0)


def _starts(x: Tensor, starts: Sequence[Tensor], sizes: Shape) -> list[Node]:
    return [_clamped(s.nodes.item(), n - k) for s, n, k in zip(starts, x.shape, sizes, strict=True)]


def _dynamic_slice(x: Tensor, *starts: Tensor, slice_sizes: Shape, **_: object) -> Tensor:
    return x.part(list(map(Offset.of, _starts(x, starts, slice_sizes))), slice_sizes)


def _updated(
    x: Tensor, update: Tensor, starts: Sequence[Node], combine: Callable[[Node, Node], Node]
) -> Tensor:
    """Combine `x` with `update` in the window at `starts`, by testing each element's place."""
    axes = [axis for axis in range(len(x.shape)) if update.shape[axis] != x.shape[axis]]
    places = [iota(x.graph, x.shape, axis) for axis in axes]
    layout = list(update.layout)
    for axis, place in zip(axes, places, strict=True):
        layout[axis] = place.layout[axis] and (place.layout[axis] is not SPELT or SPELT)

    def element(index: Index) -> tuple[Node, Node]:
        own, is_inside = list(index), x.graph.constant(True)
        for axis, place in zip(axes, places, strict=True):
            offset = place.at(index) - starts[axis]
            own[axis] = Offset.of(_clamped(offset, update.shape[axis] - 1))
            is_inside &= (offset >= 0.0) & (offset < float(update.shape[axis]))
        return is_inside, update.at(own)

    is_inside, new = (
        Tensor.of(x.graph, x.shape, layout, lambda index, k=k: element(index)[k])  # type: ignore[misc]
        for k in (0, 1)
    )
    return elementwise(lambda a, b, c: a.choose(combine(b, c), b), is_inside, x, new)


def dynamic_update_slice(x: Tensor, update: Tensor, *starts: Tensor, **_: object) -> Tensor:
    if not update.nodes.size:
        return x
    return _updated(x, update, _starts(x, starts, update.shape), lambda _, new: new)


def _gather(
    x: Tensor,
    starts: Tensor,
    dimension_numbers: jax.lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: float,
    shape: Shape,
    **_: object,
) -> Tensor:
    numbers = dimension_numbers
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    windows = dict(zip(kept, numbers.offset_dims, strict=True))
    batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    sources = windows | {axis: batch[own] for axis, own in paired}

    layout: list[AxisLayout] = [None] * len(shape)
    for axis, own in zip(batch, starts.layout, strict=False):
        layout[axis] = own
    for axis, place in sources.items():
        layout[place] = layout[place] or x.layout_of_part(axis, shape[place])

    def element(index: Index) -> Node:
        own = [
            index[sources[axis]] if axis in sources else Offset() for axis in range(len(x.shape))
        ]
        is_inside = x.graph.constant(True)
        for place, axis in enumerate(numbers.start_index_map):
            start = starts.at([*(index[k] for k in batch), Offset(place)])
            allowed = _clamped(start, x.shape[axis] - slice_sizes[axis])
            own[axis], is_inside = (
                own[axis].plus(Offset.of(allowed)),
                is_inside & allowed.equals(start),
            )
        if mode != GatherScatterMode.FILL_OR_DROP:
            return x.at(own)
        return is_inside.choose(x.at(own), bool(fill_value) if x.is_mask else float(fill_value))

    return Tensor.of(x.graph, shape, layout, element)


def _scatter(
    combine: Callable[[Node, Node], Node],
    x: Tensor,
    starts: Tensor,
    updates: Tensor,
    dimension_numbers: jax.lax.ScatterDimensionNumbers,
    mode: GatherScatterMode,
    **_: object,
) -> Tensor:
    """Apply the updates one window after another. More than a few windows are left to XLA."""
    numbers, batch = dimension_numbers, starts.shape[:-1]
    if numbers.operand_batching_dims or math.prod(batch) > MOST_SPELT_OUT**2:
        raise Unsupported("scatter")
    sizes = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    window = tuple(
        1 if k in numbers.inserted_window_dims else next(sizes) for k in range(len(x.shape))
    )
    others = [axis for axis in range(len(updates.shape)) if axis not in numbers.update_window_dims]
    for position in itertools.product(*map(range, batch)):
        update, corner = updates, [x.graph.constant(0.0)] * len(x.shape)
        for axis, place in zip(others, position, strict=True):
            update = part_along(update, axis, Offset(place), 1)
        is_inside = x.graph.constant(True)
        for place, axis in enumerate(numbers.scatter_dims_to_operand_dims):
            start = starts.at(list(map(Offset, (*position, place))))
            corner[axis] = _clamped(start, x.shape[axis] - window[axis])
            if mode != GatherScatterMode.CLIP:
                is_inside &= corner[axis].equals(start)
        new = _updated(x, update.reshaped(window), corner, combine)
        x = elementwise(is_inside.choose, new, x)
    return x


def _reduce(fold: str, x: Tensor, axes: Sequence[int], **_: object) -> Tensor:
    combine, identity = _FOLDS[fold]
    if not x.nodes.size:
        return Tensor.filled(x.graph.constant(identity), _without(x.shape, axes))
    x, left = elementwise(as_number, x), list(axes)
    while left:  # first what is spelt out, so that one loop serves for all of it
        axis = min(left, key=lambda own: (isinstance(x.layout[own], Counter), -own))
        x, left = x.folded(fold, combine, axis), [k - (k > axis) for k in left if k != axis]
    return x


def _reduce_masks(is_any: bool, x: Tensor, axes: Sequence[int], **_: object) -> Tensor:
    count = _reduce("sum", elementwise(lambda own: as_number(own if is_any else ~own), x), axes)
    return elementwise(lambda total: total > 0.0 if is_any else total.equals(0.0), count)


def _place_of(fold: str, x: Tensor, axes: Sequence[int], **_: object) -> Tensor:
    x = elementwise(as_number, x)
    others = [axis for axis in range(len(x.shape)) if axis not in axes]
    extreme = _reduce(fold, x, axes).broadcast(x.shape, others)

    def candidate(own: Node, best: Node, place: Node) -> Node:
        return (own.equals(best) | is_nan(own)).choose(place, math.inf)

    return _reduce("min", elementwise(candidate, x, extreme, iota(x.graph, x.shape, axes[0])), axes)


def _cumulative(fold: str, x: Tensor, axis: int, reverse: bool, **_: object) -> Tensor:
    """A cumulative fold by Hillis and Steele's method, in which each pass doubles the reach."""
    (combine, identity), x = _FOLDS[fold], elementwise(as_number, x)
    for reach in (2**k for k in range((x.shape[axis] - 1).bit_length())):
        ends = (-reach, reach, 0) if reverse else (reach, -reach, 0)
        config = [ends if own == axis else (0, 0, 0) for own in range(len(x.shape))]
        x = elementwise(combine, x, _pad(x, Tensor.filled(x.graph.constant(identity)), config))
    return x


def _dot_general(
    a: Tensor, b: Tensor, dimension_numbers: jax.lax.DotDimensionNumbers, shape: Shape, **_: object
) -> Tensor:
    summed, batch = dimension_numbers
    whole = (*shape, *(a.shape[axis] for axis in summed[0]))
    free, factors = itertools.count(len(batch[0])), []
    for x, own_summed, own_batch in zip((a, b), summed, batch, strict=True):
        places = {axis: place for place, axis in enumerate(own_batch)}
        places |= {axis: len(shape) + place for place, axis in enumerate(own_summed)}
        axes = [places[axis] if axis in places else next(free) for axis in range(len(x.shape))]
        factors.append(elementwise(as_number, x).broadcast(whole, axes))
    return _reduce("sum", elementwise(Node.__mul__, *factors), range(len(shape), len(whole)))


def _tile(x: Tensor, reps: Sequence[int], **_: object) -> Tensor:
    for axis, count in enumerate(reps):
        x = concatenated([x] * count, axis)
    return x


# Each also gets the `shape` of its first result.
RULES: dict[str, Callable[..., PyTree]] = {
    "argmax": functools.partial(_place_of, "max"),
    "argmin": functools.partial(_place_of, "min"),
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: x.broadcast(
        shape, broadcast_dimensions
    ),
    "concatenate": lambda *pieces, dimension, **_: concatenated(pieces, dimension),
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
    "gather": _gather,
    "pad": _pad,
    "reduce_and": functools.partial(_reduce_masks, False),
    "reduce_or": functools.partial(_reduce_masks, True),
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": functools.partial(_scatter, lambda _, new: new),
    "scatter-add": functools.partial(_scatter, Node.__add__),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda x, shape, **_: x.reshaped(shape),
    "stack": stack,
    "tile": _tile,
    "transpose": lambda x, permutation, **_: x.transposed(permutation),
    "unstack": _unstack,
    **{f"reduce_{fold}": functools.partial(_reduce, fold) for fold in _FOLDS},
    **{f"cum{fold}": functools.partial(_cumulative, fold) for fold in _FOLDS},
}
