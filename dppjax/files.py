"""Replace a file whole, or leave it as it was."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dppjax.errors import InputError


@contextmanager
def temporary_beside(target: Path) -> Iterator[Path]:
    """An empty file in the target's folder, since a rename is atomic only within one file system."""
    temporary = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Check that its folder "
            "exists, is writable and has room, and that no other program has the file open."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A file to write, which then takes the target's place and its permissions."""
    with temporary_beside(target) as temporary:
        yield temporary
        with open(temporary, "r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    with suppress(OSError):  # makes the rename survive a power cut, on systems that can open a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_file(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)
