"""The cut that --groups or --separation asks for. A folder remembers it, so its labels keep their meaning."""

import argparse
import json
from pathlib import Path

from dppjax.errors import InputError
from dppjax.files import write_file
from dppjax.posterior.grouping.cut import Cut

FILE = "cut.json"


def asked(options: argparse.Namespace) -> Cut | None:
    if options.separation is not None:
        return Cut.of(options.separation, None)
    return None if options.groups is None else Cut(n=options.groups)


def remembered(folder: Path) -> Cut:
    path = folder / FILE
    try:
        saved = json.loads(path.read_bytes())
        return Cut.of(saved["separation"], saved["groups"])
    except FileNotFoundError:
        return Cut()
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, or give --groups or --separation.") from None


def remember(folder: Path, cut: Cut) -> None:
    if cut == Cut():
        (folder / FILE).unlink(missing_ok=True)
    else:
        write_file(folder / FILE, json.dumps({"separation": cut.separation, "groups": cut.n}).encode())
