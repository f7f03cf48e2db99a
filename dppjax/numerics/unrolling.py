"""Compile for a CPU with LLVM's loops left rolled.

Otherwise it writes out each short loop, which is slow to compile. A short sum inside a loop then keeps that
loop from vectorising, so those that matter are written out by `sums.py` and `linalg.py`.

XLA keeps this switch in a map that JAX's `compiler_options` cannot reach, so it is added on the way from one
lowered program to the client. Nothing else that the process compiles is touched.
"""

from typing import Any

import jax

_SWITCH = b"xla_cpu_disable_loop_unrolling"
# In XLA's protocol buffers: executable_build_options.debug_options.xla_backend_extra_options.key
_FIELDS = (3, 3, 500, 1)


def compile_rolled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """The way there is private to JAX. If it has changed, the program compiles as usual."""
    try:
        arguments = lowered._lowering.compile_args
        client = arguments["backend"]
    except (AttributeError, KeyError):
        return lowered.compile(options)
    try:
        arguments["backend"] = _Client(client)
        compiled: Any = lowered.compile(options)
        compiled._executable._unloaded_executable.backend = client
        return compiled
    except (AttributeError, TypeError):
        arguments["backend"] = client
        return lowered.compile(options)


class _Client:
    def __init__(self, client: Any) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)

    def compile_and_load(self, *arguments: Any, compile_options: Any, **others: Any) -> Any:
        message = _SWITCH
        for field in reversed(_FIELDS):
            message = _varint(field << 3 | 2) + _varint(len(message)) + message
        # Two messages end to end are read as their union.
        options = compile_options.ParseFromString(compile_options.SerializeAsString() + message)
        return self._client.compile_and_load(*arguments, compile_options=options, **others)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number // 128)
