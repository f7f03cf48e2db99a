"""`dppjax summary`."""

import argparse

import dppjax
from dppjax.cli import folder


def run(options: argparse.Namespace) -> None:
    cut = folder.cut_for(options)
    print(folder.summary_text(dppjax.load(folder.fit_path(options.fit)), cut, options.full))
