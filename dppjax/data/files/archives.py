"""A table that was compressed, or zipped by itself."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from dppjax.data.limits import check_memory
from dppjax.data.names import listing
from dppjax.errors import InputError

ZIP = b"PK\x03\x04"
FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError, ValueError)
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"\xfd7zXZ": lzma.open, rb"BZh\d1AY": bz2.open}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def unpack(content: bytes, name: str, expansion: int) -> bytes:
    """The file inside, or `content` itself. Each unpacked byte will take `expansion` bytes of memory."""
    try:
        for signature, opener in _STREAMS.items():
            if re.match(signature, content):
                return read_bounded(opener(io.BytesIO(content)), name, expansion)
        if not content.startswith(ZIP):
            return content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if _WORKBOOK_PARTS & set(archive.namelist()):
                return content
            files = [member for member in archive.namelist() if _is_visible_file(member)]
            if len(files) != 1:
                raise InputError(
                    f"{name} is a zip file that holds {listing(files, 10)}, not one table. Unpack the one "
                    "that you mean."
                )
            return read_bounded(archive.open(files[0]), name, expansion)
    except InputError:
        raise
    except FAULTS as error:
        raise InputError(
            f"{name} is damaged, or needs a password ({error}). Copy it again, or unpack it yourself."
        ) from None


def read_bounded(stream: Any, name: str, expansion: int) -> bytes:
    """It is measured as it is read, since the size that an archive declares may be false."""
    pieces, size = [], 0
    with stream:
        while piece := stream.read(2**22):
            size += len(piece)
            check_memory(f"{name}, once unpacked,", size * expansion, "Convert it to Parquet, or use a part.")
            pieces.append(piece)
    return b"".join(pieces)


def _is_visible_file(member: str) -> bool:
    """macOS adds a hidden file for each real one."""
    return not member.endswith("/") and not PurePosixPath(member).name.startswith(".")
