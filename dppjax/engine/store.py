"""The folder of compiled programs. It is only ever a short cut: whatever goes wrong here is a miss.

Loading an entry runs its code, so only files that nobody else could have written are read.
"""

import hashlib
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from dppjax.errors import InputError
from dppjax.files import replacing

VARIABLE = "DPPJAX_CACHE"
MAX_BYTES = 500 * 10**6
_OURS = re.compile(r"[0-9a-f]{64}\.program|\.[0-9a-f]{40}\.[0-9a-f]{12}\.tmp")  # the folder may hold others
_ABANDONED_SECONDS = 3600  # a temporary file this old belongs to a process that was killed

enabled = True  # --no-cache turns it off


def folder() -> Path | None:
    """None if the store is off."""
    if chosen := os.environ.get(VARIABLE) if enabled else "off":
        return None if chosen.lower() == "off" else Path(os.path.expanduser(chosen))
    if (of_jax := os.environ.get("JAX_COMPILATION_CACHE_DIR")) and "://" not in of_jax:
        return Path(os.path.expanduser(of_jax), "dppjax")
    if home := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(home, "dppjax")
    default = Path(
        os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache"), "dppjax"
    )
    return default if default.is_absolute() else None  # a user may have no home


def is_private(status: os.stat_result) -> bool:
    """On Windows, the permissions of the user's own folders see to that."""
    return not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def read(key: str) -> bytes | None:
    with suppress(OSError):
        if (root := folder()) and is_private(root.stat()) and (path := root / f"{key}.program").is_file():
            with open(path, "rb") as file:
                if not is_private(os.fstat(file.fileno())):
                    return None
                digest, content = file.read(32), file.read()
            if digest == _digest(key, content):
                with suppress(OSError):
                    os.utime(path)  # so that pruning spares it
                return content
    return None


def write(key: str, content: bytes) -> None:
    with suppress(OSError, InputError):
        if not (root := folder()):
            return
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private(root.stat()):
            (path := root / f"{key}.program").unlink(missing_ok=True)  # or its permissions would carry over
            with replacing(path) as temporary:
                temporary.chmod(0o600)
                temporary.write_bytes(_digest(key, content) + content)
            prune(root, MAX_BYTES)


def entries(root: Path) -> list[tuple[Path, os.stat_result]]:
    """The most recently used first."""
    found = []
    for path in root.iterdir() if root.is_dir() else ():
        with suppress(FileNotFoundError):  # another process may be pruning
            found += [(path, path.lstat())] if _OURS.fullmatch(path.name) else []
    return sorted(found, key=lambda entry: -entry[1].st_mtime)


def prune(root: Path, most_bytes: int) -> None:
    total = 0
    for path, status in entries(root):
        total += status.st_size
        if path.suffix == ".tmp":
            if time.time() - status.st_mtime > _ABANDONED_SECONDS:
                path.unlink(missing_ok=True)
        elif total >= most_bytes:
            path.unlink(missing_ok=True)


def _digest(key: str, content: bytes) -> bytes:
    """It covers the key, so that a renamed entry counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()
