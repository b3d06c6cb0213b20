"""A door between XLA's threads and a Python callback, which shuts when the process exits.

XLA runs a program in the background, and waits for it at exit with the interpreter's lock held. A
callback that asked for the lock then would wait for ever. So the door is machine code: it counts
the calls that are inside, and once it is shut it turns new ones away without touching Python.
"""

import ctypes
import os
import time

from jaxmoments._kernels._llvm._machine import host, loaded

_SHUT = -(2**62)

_SOURCE = """
@inside = global i64 0

define i64 @add(i64 %change) {{
  %old = atomicrmw add ptr @inside, i64 %change seq_cst
  ret i64 %old
}}

define ptr @enter(ptr %frame) {{
  %old = atomicrmw add ptr @inside, i64 1 seq_cst
  %is_shut = icmp slt i64 %old, 0
  br i1 %is_shut, label %refuse, label %pass
pass:
  %result = call ptr inttoptr (i64 {callback} to ptr)(ptr %frame)
  atomicrmw sub ptr @inside, i64 1 seq_cst
  ret ptr %result
refuse:
  atomicrmw sub ptr @inside, i64 1 seq_cst
  %at_api = getelementptr i8, ptr %frame, i64 {api}
  %api = load ptr, ptr %at_api
  %at_create = getelementptr i8, ptr %api, i64 {create_error}
  %create = load ptr, ptr %at_create
  %error = call ptr %create(ptr inttoptr (i64 {refusal} to ptr))
  ret ptr %error
}}
"""


class Gate:
    """`address` is that of an FFI handler which calls `callback` for as long as the gate is open.

    Args:
        callback: The address of the handler in Python.
        refusal: That of the arguments from which XLA makes the error of a call that is turned away.
        api, create_error: The offsets that lead from a call's frame to the function that makes it.
    """

    def __init__(self, callback: int, refusal: int, api: int, create_error: int) -> None:
        places = {"callback": callback, "refusal": refusal, "api": api}
        engine = loaded(_SOURCE.format(**places, create_error=create_error), host())
        self.address = engine.get_function_address("enter")
        self._add = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(
            engine.get_function_address("add")
        )
        self._engine, self._process, self.is_shut = engine, os.getpid(), False

    def shut(self) -> None:
        """Wait for the calls that are inside. A forked child has none of them."""
        self.is_shut = True
        self._add(_SHUT)
        while self._add(0) != _SHUT and os.getpid() == self._process:
            time.sleep(0.001)
