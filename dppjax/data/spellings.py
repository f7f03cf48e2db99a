"""How files spell missing values, and what reading one changed in a column."""

from typing import NamedTuple

MISSING = frozenset({
    "", "na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "\\n", ".", "..", "?", "-", "--", "–", "—",
    "#n/a", "#na", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!",
    "#field!", "#blocked!", "#connect!", "#busy!", "#unknown!", "#python!", "#getting_data",
})  # fmt: skip
# Among text, these are more likely to be real categories. ND and nil are not here: they mean a low value.
MISSING_NUMBER = MISSING | {"none", "missing", "unknown"}

READING = "dppjax_reading"
"""In the `attrs` of a frame that was read from a file: by column, a `Reading` as a list, which JSON keeps."""


class Reading(NamedTuple):
    missing_words: tuple[str, ...] = ()
    change: str = ""  # what reading did to the text, which would matter if the column holds categories
