"""Users' data: checking arrays, frames and formulas, reading files, and the bundled data set."""

from dppjax.data.bundled import load_galaxy
from dppjax.data.data import Data, as_data
from dppjax.data.design import check_design
from dppjax.data.files.read import read_table
from dppjax.data.view import View

__all__ = ["Data", "View", "as_data", "check_design", "load_galaxy", "read_table"]
