"""The largest data that dppjax accepts. Sizes are checked before anything is copied or coded."""

from dppjax import machine
from dppjax.data.names import count
from dppjax.errors import InputError

MAX_ROWS = 10_000_000
MAX_RESPONSES = 20_000
MAX_DIMENSION = 50  # of a mixture's normal law, and of its DPP
MAX_ITEMS = 2000  # categories, counts and angles, which are independent given the component
MAX_COVARIATES = 500
MAX_CATEGORIES = 100
MAX_CELLS = 100_000_000
# Sums of squares of anything larger overflow float64.
MAX_MAGNITUDE = 1e150


def check_size(argument: str, rows: int, columns: int, max_columns: int = MAX_COVARIATES) -> None:
    """Refuse a table of this size if it passes a limit."""
    if rows > MAX_ROWS:
        raise InputError(f"{argument} has {rows:,} rows, and the limit is {MAX_ROWS:,}. Use a subsample.")
    if columns > max_columns:
        remedy = "Rows are observations: transpose it, or use" if rows < columns else "Use"
        raise InputError(
            f"{argument} has {columns:,} columns and {count(rows, 'row')}, and the limit is {max_columns:,} "
            f"columns. {remedy} fewer columns."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{argument} has {rows:,} rows of {columns:,} columns, or {rows * columns * 8 / 1e9:.1f} GB, and "
            f"the limit is {MAX_CELLS:,} values. Use a subsample or fewer columns."
        )


def check_memory(name: str, needed: int, remedy: str) -> None:
    """Refuse to read a file that would take more bytes than are free."""
    if needed > (free := machine.memory()[1]):
        raise InputError(
            f"Reading {name} would take about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is "
            f"free. {remedy}"
        )
