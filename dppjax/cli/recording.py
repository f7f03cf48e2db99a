"""The options that say how the responses were recorded, as arguments of `Data`."""

import argparse
from typing import Any

import pandas as pd

from dppjax.data.files.cells import parse_number
from dppjax.data.names import find_name, match_name, quote
from dppjax.errors import InputError


def by_column(options: argparse.Namespace, option: str, frame: pd.DataFrame, responses: list[str]) -> Any:
    """From one value for all those responses, one for each in turn, or pairs such as lead=0.5."""
    if not (given := getattr(options, option)):
        return None

    def value(text: str) -> Any:
        if (number := parse_number(text, ".")) is not None or text == "auto":
            return text if number is None else number
        return frame[find_name(text, list(frame.columns), options.file)]

    is_pair = ["=" in text and not match_name(text, list(frame.columns)) for text in given]
    if all(is_pair):
        return {name: value(text) for name, _, text in (own.rpartition("=") for own in given)}
    if any(is_pair) or len(given) not in (1, len(responses)):
        raise InputError(
            f"--{option} has {quote(' '.join(given))}. Give one value, one for each of the {len(responses)} "
            "numeric responses, or pairs such as lead=0.5. A value may be the name of a column."
        )
    if len(given) == 1 and not isinstance(single := value(given[0]), pd.Series):
        return single
    return dict(zip(responses, map(value, given * (len(responses) // len(given))), strict=True))


def by_name(options: argparse.Namespace, option: str) -> str | dict[str, str] | None:
    """From one value for all the responses, or pairs such as visits=count."""
    given = getattr(options, option) or [None]
    if len(given) == 1 and "=" not in (given[0] or ""):
        return given[0]
    if not all("=" in text for text in given):
        raise InputError(
            f"--{option} has {quote(' '.join(given))}. Give one value, or pairs such as NAME=VALUE."
        )
    pairs = (
        pair.rpartition("=")
        for text in given
        for pair in (text.split(",") if text.count("=") > 1 else [text])
    )
    return {name: value for name, _, value in pairs}
