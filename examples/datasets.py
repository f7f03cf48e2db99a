"""Read the data sets of the examples. None is stored here; docs/paper.md says where each comes from."""

import hashlib
from os import PathLike
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pandas as pd

import dppjax

File = str | PathLike[str]

# FiveThirtyEight's data, under CC BY 4.0. The commit is pinned because the file's line ends have changed.
BIOPICS_URL = (
    "https://raw.githubusercontent.com/fivethirtyeight/data/"
    "fcf572c4fba05a42f1f34f415bd5e6dc389efd68/biopics/biopics.csv"
)
BIOPICS_SHA256 = "4be5d001e6de3fd8a6feaeae9b9c812c503bc15210604ade1b2bb5ed225bc0f1"
MAX_DOWNLOAD_BYTES = 10**7
SETTING_COLUMNS = ["x1", "x2", "x3"]


def biopics(path: File) -> dppjax.Data:
    """Log dollars at the US box office, for the 437 films that have a figure.

    The covariates are `year`, in decades since 1920, and the indicators `uk`, `other_country` (neither the
    US alone nor the UK alone) and `white` (the subject is not recorded as a person of colour).
    """
    columns = ["box_office", "year_release", "country", "person_of_color"]
    films = _read(path, columns, encoding="latin-1").dropna(subset="box_office")
    amount = films["box_office"].astype(str).str.extract(r"^\$(\d+(?:\.\d+)?)([KM]?)$")
    if (unread := amount[0].isna()).any():
        value = films["box_office"][unread].iloc[0]
        raise dppjax.InputError(f"{path} has the box_office {value!r}; write amounts like $56.7M or $537K.")
    dollars = amount[0].astype(float) * amount[1].map({"": 1.0, "K": 1e3, "M": 1e6})
    covariates = {
        "year": (films["year_release"] - 1920) / 10,
        "uk": films["country"] == "UK",
        "other_country": ~films["country"].isin(["US", "UK"]),
        "white": films["person_of_color"] == 0,
    }
    return dppjax.Data(np.log(dollars).rename("log_box_office"), pd.DataFrame(covariates).astype(float))


def download_biopics(folder: File) -> Path:
    """The path of the public biopics file in `folder`, fetched unless a sound copy is already there."""
    path = Path(folder) / "biopics.csv"
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == BIOPICS_SHA256:
        return path
    remedy = "Fetch the file yourself and pass its path."
    try:
        with urlopen(BIOPICS_URL, timeout=30) as response:
            content = response.read(MAX_DOWNLOAD_BYTES)
    except OSError as error:
        raise dppjax.InputError(f"Could not download {BIOPICS_URL}: {error}. {remedy}") from None
    if (digest := hashlib.sha256(content).hexdigest()) != BIOPICS_SHA256:
        raise dppjax.InputError(f"{BIOPICS_URL} has the SHA-256 {digest}, not {BIOPICS_SHA256}. {remedy}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def air_quality(path: File) -> dppjax.Data:
    """The standardised air quality index at AirNow stations in the Americas, by latitude and longitude."""
    stations = _read(path, ["AQI", "Latitude", "Longitude"]).query("Longitude < -30")
    index = stations["AQI"].rename("aqi")
    return dppjax.Data(
        (index - index.mean()) / index.std(), stations[["Latitude", "Longitude"]].rename(columns=str.lower)
    )


def subsampling(path: File, truth: File | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows (y, x1, x2, x3) of Müller, Quintana and Rosner (2011), and the true `mean` at each setting.

    The truth is looked for beside the rows, as mqr2011_truth_means.csv, unless its path is given.
    """
    truth = truth or Path(path).with_name("mqr2011_truth_means.csv")
    return _read(path, ["y", *SETTING_COLUMNS]), _read(truth, [*SETTING_COLUMNS, "mean"])


def values(path: File) -> dppjax.Data:
    """A file with one number on each line."""
    return dppjax.Data(dppjax.read_table(path).iloc[:, 0].rename("y"))


def _read(path: File, columns: list[str], encoding: str | None = None) -> pd.DataFrame:
    table = dppjax.read_table(path, encoding=encoding)
    if missing := [name for name in columns if name not in table]:
        raise dppjax.InputError(
            f"{path} lacks {', '.join(missing)}; it needs the columns {', '.join(columns)}."
        )
    return table[columns]
