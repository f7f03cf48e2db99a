"""`dppjax cache`."""

import argparse
import os

from dppjax.cli import messages
from dppjax.engine import store

_ROWS = 80, 160, 640, 2048  # in short tiles most of these share a program, but a GPU takes no such tiles


def run(options: argparse.Namespace) -> None:
    root = store.folder()
    if root is None:
        print(f"Compiled programs are not kept. Set {store.VARIABLE} to a folder for them.")
        return
    if options.clear:
        store.prune(root, 0)
    _fill(options.fill)
    sizes = [status.st_size for path, status in store.entries(root) if path.suffix == ".program"]
    print(f"folder: {root}\nprograms: {len(sizes)}")
    print(f"size: {sum(sizes) / 1e6:.1f} MB, of at most {store.MAX_BYTES / 1e6:.0f} MB")
    existing = next(path for path in (root.absolute(), *root.absolute().parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        print(
            f"Nothing can be saved, since {existing} is not a writable folder. Set {store.VARIABLE} to one."
        )
    elif root.exists() and not store.is_private(root.stat()):
        print(
            f"It is not used, since others can write there. Run `chmod go-w` on it, or set {store.VARIABLE}."
        )


def _fill(n_columns: int) -> None:
    for d in range(1, n_columns + 1):
        from dppjax.engine.loop import compile_usual

        messages.say(f"compiling for {d} of {n_columns} columns")
        for n in _ROWS:
            compile_usual(n, d)
