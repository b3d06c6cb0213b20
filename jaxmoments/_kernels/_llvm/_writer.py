"""Writing LLVM's intermediate representation as text, which is far quicker than building it."""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence

import numpy as np

_IN_A_PASS = 8
_LONGEST_BLOCK = 400  # instructions
_CONVERSIONS = {"f": ("fpext", "fptrunc"), "i": ("sitofp", "fptosi"), "u": ("uitofp", "fptoui")}


def type_name(kind: np.dtype) -> str:
    """LLVM's name for a NumPy type. A boolean is a byte."""
    return {4: "float", 8: "double"}[kind.itemsize] if kind.kind == "f" else f"i{8 * kind.itemsize}"


class Function:
    """The body of one function. Methods that make a value return its name."""

    def __init__(
        self, signature: str, lanes: int, never_null: str = "", loop_metadata: str = ""
    ) -> None:
        self.loop_metadata = loop_metadata  # the node that says how to unroll counted loops
        self._never_null = never_null  # a pointer among the arguments, for `end_long_block`
        self.lanes, self.vector = lanes, f"<{lanes} x double>"
        self.mask, self.bits = f"<{lanes} x i1>", f"<{lanes} x i64>"
        self.lines, self.block = [f"define {signature} nounwind {{", "entry:"], "%entry"
        self._numbers, self._entered, self._repeated = itertools.count(), 0, 0

    @property
    def text(self) -> str:
        return "\n".join([*self.lines, "ret void", "}", ""])

    @property
    def unrolled_length(self) -> int:
        """How many lines it would have with all loops of a known length unrolled."""
        return len(self.lines) + self._repeated

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def let(self, instruction: str) -> str:
        self.lines.append(f"{(name := self.name())} = {instruction}")
        return name

    def enter(self, label: str) -> None:
        self.lines.append(f"{label[1:]}:")
        self.block, self._entered = label, len(self.lines)

    def end_long_block(self) -> None:
        """Split a long basic block with a dummy test. LLVM's time grows as its length squared."""
        if self._never_null and len(self.lines) - self._entered > _LONGEST_BLOCK:
            with self.only_if(self.let(f"icmp eq ptr {self._never_null}, null")):
                self.do("call void @llvm.trap()")

    def splat(self, value: float | bool) -> str:
        if isinstance(value, bool):
            return f"splat (i1 {str(value).lower()})"
        return f"splat (double 0x{struct.pack('>d', value).hex()})"

    def at(self, pointer: str, count: str | int, kind: str = "") -> str:
        """Advance a pointer by `count` vectors, or by `count` items of another type."""
        if count == 0:
            return pointer
        return self.let(f"getelementptr inbounds {kind or self.vector}, ptr {pointer}, i64 {count}")

    def load(self, pointer: str, kind: str = "") -> str:
        return self.let(f"load {kind or self.vector}, ptr {pointer}")

    def store(self, value: str | int, pointer: str, kind: str = "") -> None:
        self.do(f"store {kind or self.vector} {value}, ptr {pointer}")

    def copy(
        self, outside: str, inside: str, kind: np.dtype, reads: bool, shape: str = "{}"
    ) -> None:
        """Convert between an array's type and a kernel's doubles. `shape` may make a vector."""
        ends = [(outside, shape.format(type_name(kind))), (inside, shape.format("double"))]
        (source, given), (target, wanted) = ends if reads else ends[::-1]
        alignment = ", align 1" * (self.lanes > 1)  # NumPy's arrays may lie anywhere
        value = self.let(f"load {given}, ptr {source}{alignment}")
        if given != wanted:
            conversion = _CONVERSIONS.get(kind.kind, _CONVERSIONS["u"])[not reads]
            value = self.let(f"{conversion} {given} {value} to {wanted}")
        self.do(f"store {wanted} {value}, ptr {target}{alignment}")

    def variable(self, kind: str) -> str:
        """Allocate a variable on the stack, and return its address."""
        self.lines[1] += f"\n{(name := self.name())} = alloca {kind}"
        return name

    def as_mask(self, stored: str) -> str:
        """Convert a stored number to a mask, which holds where the sign bit is set."""
        bits = self.let(f"bitcast {self.vector} {stored} to {self.bits}")
        return self.let(f"icmp slt {self.bits} {bits}, zeroinitializer")

    def count_is(self, mask: str, comparison: str, everywhere: bool) -> str:
        """Whether the mask is ("eq") or is not ("ne") the same in every lane as `everywhere`."""
        packed = self.let(f"bitcast {self.mask} {mask} to i{self.lanes}")
        return self.let(f"icmp {comparison} i{self.lanes} {packed}, {-int(everywhere)}")

    def smaller(self, a: str | int, b: str | int) -> str:
        return self.let(f"call i64 @llvm.smin.i64(i64 {a}, i64 {b})")

    @contextlib.contextmanager
    def counting(self, end: str | int, start: str | int = 0, step: str | int = 1) -> Iterator[str]:
        """Write a counted loop that runs at least once, and yield its counter."""
        before, head, after, counter, following = self.block, *(self.name() for _ in range(4))
        self.do(f"br label {head}")
        self.enter(head)
        place, length = len(self.lines), self.unrolled_length
        self.do("")
        yield counter
        self.lines[place] = f"{counter} = phi i64 [{start}, {before}], [{following}, {self.block}]"
        self.do(f"{following} = add nuw nsw i64 {counter}, {step}")
        goes_on = self.let(f"icmp ult i64 {following}, {end}")
        hint = ""
        if isinstance(end, int):
            hint = self.loop_metadata and f", !llvm.loop {self.loop_metadata}"
            self._repeated += (self.unrolled_length - length) * (end - 1)
        self.do(f"br i1 {goes_on}, label {head}, label {after}{hint}")
        self.enter(after)

    def for_each(self, count: int, starts: Sequence[str], action: Callable[..., None]) -> None:
        """Call `action` on pointers to `count` vectors from each start, in an unrolled loop."""
        passes, left = divmod(count, _IN_A_PASS)
        if passes:
            with self.counting(count - left, step=_IN_A_PASS) as first:
                own = [self.at(start, first) for start in starts]
                for place in range(_IN_A_PASS):
                    action(*(self.at(start, place) for start in own))
        for place in range(count - left, count):
            action(*(self.at(start, place) for start in starts))

    @contextlib.contextmanager
    def repeating(self) -> Iterator[Callable[[str], None]]:
        """Write an endless loop. The function that is yielded exits it unless a condition holds."""
        head, after = self.name(), self.name()

        def go_on_if(condition: str) -> None:
            self.do(f"br i1 {condition}, label {(body := self.name())}, label {after}")
            self.enter(body)

        self.do(f"br label {head}")
        self.enter(head)
        yield go_on_if
        self.do(f"br label {head}")
        self.enter(after)

    @contextlib.contextmanager
    def only_if(self, condition: str) -> Iterator[None]:
        body, after = self.name(), self.name()
        self.do(f"br i1 {condition}, label {body}, label {after}")
        self.enter(body)
        yield
        self.do(f"br label {after}")
        self.enter(after)
