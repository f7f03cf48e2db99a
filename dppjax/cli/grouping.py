"""The groups that the options ask for. A folder remembers them, so its labels keep their meaning."""

import argparse
import json
from pathlib import Path

from dppjax.errors import InputError
from dppjax.files import write_file
from dppjax.posterior.grouping.cut import SEPARATION, Cut

FILE = "cut.json"


def asked(options: argparse.Namespace) -> Cut | None:
    if (given := (options.separation, options.groups, options.sample_size)) == (None, None, None):
        return None
    return Cut.of(SEPARATION if options.separation is None else options.separation, *given[1:])


def remembered(folder: Path) -> Cut:
    path = folder / FILE
    try:
        saved = json.loads(path.read_bytes())
        separation = SEPARATION if saved["groups"] else saved["separation"]
        return Cut.of(separation, saved["groups"], saved.get("sample_size"))
    except FileNotFoundError:
        return Cut()
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, or give --groups or --separation.") from None


def remember(folder: Path, cut: Cut) -> None:
    if cut == Cut():
        (folder / FILE).unlink(missing_ok=True)
    else:
        saved = {"separation": cut.separation, "groups": cut.n, "sample_size": cut.sample_size}
        write_file(folder / FILE, json.dumps(saved).encode())
