"""Data as JSON values and numeric arrays.

A record holds the variables as the user gave them, and no state of any transform. Opening it codes them
again, through the same checks as fresh input, so a file has no way to supply code or objects.
"""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dppjax.data.by_cell import check_errors
from dppjax.data.column import Column
from dppjax.data.kinds import Kind
from dppjax.data.limits import MAX_COVARIATES, MAX_RESPONSES, check_size
from dppjax.data.recording import Recording
from dppjax.data.subjects import Owners
from dppjax.data.table import Table
from dppjax.data.template import Template
from dppjax.errors import InputError

_VERSION = 3


@dataclass(frozen=True)
class Source:
    """The kept rows of the variables. With a formula, the two tables are one."""

    formula: str | None
    responses: Table
    covariates: Table
    kept: Bool[np.ndarray, " rows"]
    counts: Int[np.ndarray, " n"]
    marginalizes: bool
    categorical: tuple[str, ...]  # among the responses
    # Every name in the frame, which '.' and loosely typed names in the formula were resolved against.
    frame_columns: tuple[str, ...] = ()
    centres_splines: bool = True  # the first release did not, and its fits keep their columns
    template: Template = field(default_factory=Template)  # of the responses
    recording: Recording = field(default_factory=Recording)
    errors: Float[np.ndarray, "n d d"] | None = None  # of the coded responses
    kinds: dict[str, Kind] = field(default_factory=dict)  # those that were stated
    exposures: dict[str, str] = field(default_factory=dict)  # for each count that has one, its covariate
    subjects: Owners | None = None
    weights: Float[np.ndarray, " n"] | None = None  # of a survey


def write_record(
    source: Source, response: Float[np.ndarray, "n d"], x: Float[np.ndarray, "n p"]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The record of `source`. A formula's coded columns go with it, to check the next coding against."""
    tables = [source.responses, source.covariates] if source.formula is None else [source.responses]
    meta: dict[str, Any] = {"version": _VERSION, "formula": source.formula, "tables": []}
    meta |= {"marginalizes": source.marginalizes, "categorical": list(source.categorical)}
    meta |= {"recording": asdict(source.recording), "kinds": source.kinds, "exposures": source.exposures}
    for table in tables:
        levels = [None if column.levels is None else list(column.levels) for column in table.columns.values()]
        meta["tables"].append({"names": list(table.columns), "levels": levels, "is_named": table.is_named})
    arrays = {
        "variables": np.column_stack(
            [column.values for table in tables for column in table.columns.values()]
        ),
        "kept": source.kept.astype(np.int8),
        "counts": source.counts.copy(),
    }
    for position, column in enumerate(source.responses.columns.values()):
        if column.sides is not None:
            arrays[f"sides_{position}"] = column.sides.copy()
    arrays |= {
        name: own.copy() for name in ("errors", "weights") if (own := getattr(source, name)) is not None
    }
    if own := source.subjects:
        meta["subjects"] = {"name": own.name, "random": own.random, "only_random": own.only_random}
        arrays |= {"subjects": own.of_rows.copy(), "subjects_json": _as_bytes(own.ids)}
    labels = source.responses.labels
    if labels.dtype == object:
        arrays["labels_json"] = _as_bytes(labels.tolist())
    else:
        arrays["labels"] = labels.copy()
    if source.template.index is not None:
        arrays["template_json"] = _as_bytes(source.template.to_record())
    if source.formula is not None:
        meta["frame_columns"] = list(source.frame_columns)
        meta["centres_splines"] = source.centres_splines
        if (coded := np.hstack([response, x])).size:
            arrays["coded"] = coded
    return meta, arrays


def read_record(meta: Any, arrays: Any) -> tuple[Source, Float[np.ndarray, "n columns"]]:
    """The source in a record, and the columns that its formula gave, if it has one."""
    try:
        if meta["version"] > _VERSION:
            raise InputError("The saved data come from a newer dppjax. Upgrade dppjax to open them.")
        return _read(meta, arrays)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"The saved data are damaged ({error}). Use another copy, or fit again.") from None


def _read(meta: Any, arrays: Any) -> tuple[Source, np.ndarray]:
    formula = meta["formula"]
    values = np.array(arrays["variables"], dtype=np.float64)
    kept = np.array(arrays["kept"], dtype=bool)
    if "labels" in arrays:
        labels = np.array(arrays["labels"], dtype=np.int64)
    else:
        labels = np.array(_from_bytes(arrays["labels_json"]), dtype=object)
    marginalizes, categorical = bool(meta.get("marginalizes")), _names(meta.get("categorical", []))
    counts = np.array(arrays.get("counts", np.ones(len(labels))), dtype=np.int64)
    _require(values.ndim == 2 and values.size > 0 and _is_usable(values, marginalizes), "variables")
    _require(counts.shape == labels.shape and (counts >= 0).all(), "counts")
    check_size("The saved table", len(values), values.shape[1], MAX_RESPONSES + MAX_COVARIATES)
    _require(kept.ndim == 1 and labels.shape == (kept.sum(),) == values.shape[:1], "rows")
    _require(sum(len(entry["names"]) for entry in meta["tables"]) == values.shape[1], "columns")
    remaining = iter(values.T)
    tables = []
    for argument, entry in zip(("y", "x") if formula is None else ("frame",), meta["tables"], strict=True):
        names = _names(entry["names"])
        columns = {
            n: _column(next(remaining), levels) for n, levels in zip(names, entry["levels"], strict=True)
        }
        _require(len(columns) == len(names), "names")
        tables.append(Table(argument, columns, labels, bool(entry["is_named"])))
    _require(bool(tables[0].columns), "response")
    _require(set(categorical) <= set(tables[0].columns), "categorical responses")
    for position, (name, column) in enumerate(tables[0].columns.items()):
        if (key := f"sides_{position}") in arrays:
            sides = np.array(arrays[key], np.int8)
            _require(sides.shape == labels.shape and np.isin(sides, [-1, 0, 1]).all(), "limits")
            tables[0].columns[name] = replace(column, sides=sides)
    recording = Recording.from_record(meta["recording"]) if "recording" in meta else Recording()
    errors = np.array(arrays["errors"], np.float64) if "errors" in arrays else None
    if errors is not None:
        check_errors(errors, labels)
    template = Template()
    if "template_json" in arrays:
        template = Template.from_record(_from_bytes(arrays["template_json"]))
        _require(template.index is not None and len(template.index) == len(kept), "index")
    rows = kept, counts, marginalizes, categorical
    kinds = {name: Kind.of(own) for name, own in meta.get("kinds", {}).items()}
    subjects, weights = None, np.array(arrays["weights"], np.float64) if "weights" in arrays else None
    _require(weights is None or (weights.shape == labels.shape and (weights > 0).all()), "weights")
    if own := meta.get("subjects"):
        ids, codes = tuple(_from_bytes(arrays["subjects_json"])), np.array(arrays["subjects"], np.int64)
        _require(
            codes.shape == labels.shape and np.array_equal(np.unique(codes), range(len(ids))), "subjects"
        )
        random = None if own["random"] is None else _names(list(own["random"]))
        subjects = Owners(str(own["name"]), ids, codes, random, _names(list(own["only_random"])))
    stated: Any = template, recording, errors, kinds, dict(meta.get("exposures", {})), subjects, weights
    if formula is None:
        _require(not tables[1].blanks().any(), "covariates")
        return Source(None, tables[0], tables[1], *rows, (), True, *stated), values
    coded = np.array(arrays.get("coded", values[:, :0]), dtype=np.float64)
    _require(_is_usable(coded, marginalizes), "coded columns")
    names, centres_splines = _names(meta["frame_columns"]), bool(meta.get("centres_splines"))
    return Source(formula, tables[0], tables[0], *rows, names, centres_splines, *stated), coded


def _as_bytes(value: Any) -> Int[np.ndarray, " byte"]:
    """JSON that grows with the rows goes into an array."""
    return np.frombuffer(json.dumps(value).encode("ascii"), np.int8).copy()


def _from_bytes(array: Any) -> Any:
    return json.loads(np.asarray(array, np.int8).tobytes())


def _is_usable(values: np.ndarray, may_be_blank: bool) -> bool:
    return not np.isinf(values).any() and (may_be_blank or not np.isnan(values).any())


def _names(names: Any) -> tuple[str, ...]:
    _require(isinstance(names, list) and all(isinstance(name, str) for name in names), "names")
    return tuple(names)


def _column(values: np.ndarray, levels: Any) -> Column:
    if levels is None:
        return Column(values)
    _require(isinstance(levels, list) and all(isinstance(v, str | int | float) for v in levels), "categories")
    _require(np.isin(values[~np.isnan(values)], np.arange(len(levels))).all(), "category codes")
    return Column(values, tuple(levels))


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"invalid {part}")
