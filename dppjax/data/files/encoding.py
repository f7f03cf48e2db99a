"""A text file's bytes as text."""

import codecs
import re
from contextlib import suppress

from dppjax.data.names import quote
from dppjax.errors import DataWarning, InputError, warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1251", "cp1253", "gbk", "big5", "cp932", "cp949")
# From the escape of each byte that is not UTF-8 to its letter. cp1252 leaves five bytes undefined.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
# The second byte of a Japanese or Chinese character may be any of @ to ~.
_WORD = re.compile(rb"[@-{}~\x80-\xff]+")
_ESCAPE = re.compile("[\udc80-\udcff]")


def decode(content: bytes, name: str, encoding: str | None) -> str:
    """The text, by the given encoding, a byte-order mark, UTF-8 or Windows-1252, in that order."""
    encoding = encoding or _marked(content)
    if encoding is not None:
        try:
            return content.decode(encoding)
        except (LookupError, TypeError):
            raise InputError(f"encoding is {quote(encoding)}. Pass a name such as 'cp1252'.") from None
        except UnicodeError as error:
            raise InputError(
                f'{name} is not valid {encoding} ({error}). Pass another encoding="...".'
            ) from None
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:4096])) > 8:
        raise InputError(f"{name} is not a text file. Give a CSV, TSV, xlsx or Parquet file.")
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8")
    return _legacy(content, name)


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte of digits and delimiters.
    even, odd = content[:2000:2], content[1:2000:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) > 10 * low.count(0):
            return encoding
    return None


def _legacy(content: bytes, name: str) -> str:
    """Read bytes that are not UTF-8 as Western European letters, unless they make no such words."""
    text = content.decode("utf-8", "surrogateescape")
    first = _ESCAPE.search(text)
    assert first is not None
    start = len(text[: first.start()].encode())
    line = len(content[: start + 1].splitlines())
    around = _WORD.findall(content[max(0, start - 40) : start + 100_000])
    words = [word for word in around if _ESCAPE.search(word.decode("utf-8", "surrogateescape"))]
    foreign = list(filter(_is_other_script, words))
    if 2 * len(foreign) > len(words):
        readings = []
        for code_page in _CODE_PAGES:
            with suppress(UnicodeDecodeError):
                readings.append(f"{quote(foreign[0].decode(code_page))} in {code_page}")
        raise InputError(
            f"{name} is not UTF-8 (line {line}), and does not say which code page it uses. One word reads "
            f'{", ".join(readings)}. Pass encoding="..." with the right one, or save the file as UTF-8.'
        )
    example = words[0].decode("utf-8", "surrogateescape").translate(_WESTERN)
    warn(
        f"{name} is not UTF-8 (line {line}), so it was read as cp1252, which gives {quote(example)}. If "
        'that is wrong, pass encoding="..." with its code page.',
        DataWarning,
    )
    return text.translate(_WESTERN)


def _is_other_script(word: bytes) -> bool:
    """Western words have an accent here and there. In other scripts most bytes are outside ASCII."""
    outside = sum(byte > 127 for byte in word)
    return outside > 2 and 2 * outside >= len(word)
