"""Compiled programs: from this process's memory, from the store, or else from the compiler."""

import hashlib
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

import dppjax
from dppjax.engine import store
from dppjax.machine import collector_paused, share_of_mappings
from dppjax.numerics import platform
from dppjax.numerics.code_paths import tracing_for
from dppjax.numerics.compiler import compile_rolled, compiler_options, describe_compiler, strip_locations
from dppjax.numerics.host import in_background

# XLA maps three regions of memory for each kernel on a CPU, and crashes when the system refuses one.
MOST_MAPPINGS = 0.5  # of those allowed, beyond which old programs are dropped
ALWAYS_KEPT = 8  # programs: more than one run uses on a CPU

_PROGRAMS: dict[Any, "Program"] = {}  # in the order of their last use
_LOCK = threading.Lock()


class Program(NamedTuple):
    """It loads or compiles in the background, so that Python can go on meanwhile."""

    shapes: Any  # of its results
    compiled: Future[jax.stages.Compiled]
    is_stored: bool

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled.result()(*arguments)


class Source(NamedTuple):
    function: Callable[..., Any]
    static: Hashable = None  # its last argument, if it takes one that is not traced
    donated: tuple[int, ...] = ()  # the arguments whose memory it may reuse


def program(
    source: Source, arguments: tuple[Any, ...], on_compile: Callable[[], Any] = lambda: None
) -> Program:
    """For arguments of these shapes, under this thread's settings and device."""
    found = prepare(source, arguments, on_compile)
    # JAX calls its loading experimental, and names no errors.
    return prepare(source, arguments, on_compile) if found.is_stored and found.compiled.exception() else found


def prepare(source: Source, arguments: tuple[Any, ...], on_compile: Callable[[], Any]) -> Program:
    """The same without waiting, for its shapes alone: it may yet fail to load."""
    device = jax.config.values["jax_default_device"]
    leaves, structure = jax.tree.flatten(arguments)
    identity = (
        source,
        platform.code_path_of(device),
        structure,
        tuple((leaf.shape, leaf.dtype.name) for leaf in leaves),
        device,
    )
    with _LOCK:
        known = _PROGRAMS.pop(identity, None)
        if known is None or (known.compiled.done() and known.compiled.exception()):
            _make_room()
            key = _key(*identity) if store.folder() else None
            known = _load(key, arguments, device) if key and known is None else None
            if known is None:
                on_compile()
                known = _compile(key, source, arguments, device)
        _PROGRAMS[identity] = known
        return known


def _make_room() -> None:
    if len(_PROGRAMS) > ALWAYS_KEPT and share_of_mappings() > MOST_MAPPINGS:
        for identity in list(_PROGRAMS)[:-ALWAYS_KEPT]:
            del _PROGRAMS[identity]


def _key(source: Source, code_path: str, structure: Any, shapes: Any, device: Any) -> str | None:
    """All that could change the program. A part from outside the package has source that it cannot cover."""
    is_ours = all(module.startswith(("dppjax.", "builtins")) for module in _modules(structure))
    if not is_ours or source_digest() is None:
        return None
    facts = (
        source_digest(),
        describe_compiler(device),
        source.function.__name__,
        *source[1:],
        code_path,
        str(structure),
        shapes,
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _modules(structure: Any) -> set[str]:
    node = structure.node_data()
    return {node[0].__module__}.union(*map(_modules, structure.children())) if node else set()


@cache
def source_digest() -> str | None:
    """None if the package was edited or upgraded under this process."""
    root = Path(dppjax.__file__).parent
    try:
        paths = sorted(root.rglob("*.py"))
        sources = [(path.relative_to(root).as_posix(), path.read_bytes()) for path in paths]
        if not paths or max(path.stat().st_ctime for path in paths) > dppjax._IMPORTED_AT:
            return None
        facts = dppjax.__version__, np.__version__, _version("blackjax"), sources
    except OSError:
        return None
    return hashlib.sha256(pickle.dumps(facts)).hexdigest()


def _version(package: str) -> str | None:
    """None for a library that only some models need, and that is not installed."""
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


def _load(key: str, arguments: tuple[Any, ...], device: Any) -> Program | None:
    try:
        serialized, results, shapes = pickle.loads(store.read(key) or b"")
    except Exception:  # unpickling can raise anything
        return None
    takes, keeps_64_bits = jax.tree.structure((arguments, {})), jax.config.values["jax_enable_x64"]

    def finish() -> jax.stages.Compiled:
        with jax.enable_x64(keeps_64_bits), jax.default_device(device):
            return serialize_executable.deserialize_and_load(
                serialized, takes, results, device.client, [device]
            )

    return Program(results.unflatten(starmap(jax.ShapeDtypeStruct, shapes)), in_background(finish), True)


def _compile(key: str | None, source: Source, arguments: tuple[Any, ...], device: Any) -> Program:
    code_path = platform.code_path_of(device)

    def sized(*arguments: Any) -> Any:
        with tracing_for(code_path, has_options=True):
            return source.function(*arguments, *[] if source.static is None else [source.static])

    # What comes from JAX's own cache lacks its machine code once saved again. A new name is never there.
    sized.__name__ = source.function.__name__ + (f"_{uuid.uuid4().hex}" if key else "")
    with collector_paused():
        lowered = jax.jit(sized, donate_argnums=source.donated).lower(*arguments)
    options = compiler_options(device.platform)  # a CPU needs its own to run the GPU's code path
    keeps_64_bits = jax.config.values["jax_enable_x64"]
    if key:
        strip_locations(lowered)

    def finish() -> jax.stages.Compiled:
        compiled = compile_rolled(lowered, options) if code_path == "cpu" else lowered.compile(options)
        if key:
            with suppress(Exception):
                serialized, _, results = serialize_executable.serialize(compiled)
                # Once loaded, a call of LAPACK crashes unless that is set up, and constants are narrowed.
                sizes = [np.result_type(constant).itemsize for constant in compiled._params.const_args]
                if b"lapack" not in serialized and (keeps_64_bits or 8 not in sizes):
                    shapes = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(lowered.out_info)]
                    store.write(key, pickle.dumps((serialized, results, shapes)))
        return compiled

    return Program(lowered.out_info, in_background(finish), False)
