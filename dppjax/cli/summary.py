"""`dppjax summary`."""

import argparse

import dppjax
from dppjax.cli import folder


def run(options: argparse.Namespace) -> None:
    print(folder.summary_text(dppjax.load(folder.fit_path(options.fit))))
