"""From what users pass to `Data`, as tables or as a formula, to the kept rows of its variables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from dppjax.data.coding import Coding
from dppjax.data.kinds import Kind, read_kinds, two_valued, with_exposures
from dppjax.data.limits import MAX_COVARIATES, MAX_RESPONSES
from dppjax.data.names import count, find_name, listing, quote
from dppjax.data.record import Source
from dppjax.data.recording import Recording
from dppjax.data.responses import (
    check_numeric,
    chosen_columns,
    read_counts,
    read_weights,
)
from dppjax.data.subjects import Owners
from dppjax.data.table import (
    Table,
    as_table,
    check_same_order,
    column_names,
    kept_rows,
    row_labels,
)
from dppjax.data.template import Template
from dppjax.errors import InputError


class Options(NamedTuple):
    """The arguments that `Data` and `Data.from_formula` share, as they were given."""

    missing: str
    subject: Any
    kinds: Any
    exposure: Any
    counts: Any
    weights: Any
    floor: Any
    ceiling: Any
    ordinal: Any
    errors: Any


class Intake(NamedTuple):
    source: Source
    codings: tuple[Coding, Coding] | None  # of a formula's two sides
    marked: Table  # the responses of all the rows, with their limits
    as_given: tuple[Table, ...]


def from_tables(y: Any, x: Any, categorical: Any, random: Any, options: Options) -> Intake:
    responses, covariates = _aligned(y, x)
    if isinstance(options.subject, str):
        name = find_name(options.subject, list(covariates.columns), "x")
        options = options._replace(subject=covariates.only([name]))
        covariates = covariates.only(own for own in covariates.columns if own != name)
    if random and options.subject is None:
        raise InputError("random needs subjects. Pass subject= too.")
    names, counts = list(responses.columns), read_counts(options.counts, responses)
    chosen = chosen_columns(categorical, "categorical", names)
    rated = _ordinal(options.ordinal, names, [name for name in names if name not in chosen])
    kinds = read_kinds(options.kinds, names, chosen + rated)
    open_ones = [name for name in names if name not in {*chosen, *rated, *kinds}]
    chosen, kinds = _sorted_out(names, [*chosen, *_two_valued(responses, open_ones, options)], kinds)
    numeric = [name for name in names if name not in chosen]
    covariates = replace(covariates, is_indexed=responses.is_indexed)
    covariates, exposures = with_exposures(covariates, options.exposure, kinds)
    check_numeric(responses, [name for name in numeric if name not in rated])
    kept, limits = kept_rows(responses, covariates, options.missing), (options.floor, options.ceiling)
    recording, responses = Recording.learn(responses, numeric, rated, limits, counts * kept)
    source = Source(
        None,
        responses.take(kept),
        covariates.take(kept),
        kept,
        counts[kept],
        options.missing == "marginalize",
        chosen,
        template=Template.of(y, x).only(responses.columns),
        recording=recording,
        kinds=kinds,
        exposures=exposures,
        subjects=_owners(options.subject, responses, kept, _random(random, covariates)),
        weights=read_weights(options.weights, responses, kept),
    )
    return Intake(source, None, responses, (responses, covariates))


def from_frame(formula: str, frame: Any, options: Options) -> Intake:
    from dppjax.data.formula import parse_formula, without_subjects

    if (names := column_names(frame)) is None:
        raise InputError(f"frame is of type {type(frame).__name__}. Pass a frame or a dict of columns.")

    def taken_out(given: str) -> Table:
        names.remove(name := find_name(given, names, "The frame"))
        return as_table(frame, "frame", only=[name])

    def numbers(given: Any) -> Any:
        return (column := taken_out(given)).numbers(*column.columns) if isinstance(given, str) else given

    counts, weights = numbers(options.counts), numbers(options.weights)
    formula, named, random = without_subjects(formula, names)
    if named is not None and options.subject is not None:
        raise InputError("The formula names the subjects already. Leave subject out.")
    if isinstance(subject := named or options.subject, str):
        subject = taken_out(subject)
    slopes = _terms(f"{formula.partition('~')[0]} ~ {random}", names) if random else ()
    if only_random := tuple(term for term in slopes if term not in _terms(formula, names)):
        formula = f"{formula} + {random}"
    formula += _exposure_terms(options.exposure, names)

    left, right, written = parse_formula(formula, names)
    used = list(dict.fromkeys([*written, *right.variables]))
    table = as_table(frame, "frame", only=used, max_columns=2 * MAX_COVARIATES)
    counts, rated = read_counts(counts, table), _ordinal(options.ordinal, list(written), left.variables)
    stated = {name: own for name, own in written.items() if own}
    kinds = read_kinds(options.kinds, list(written), [*stated, *rated]) | stated
    if changed := [name for name in kinds if name in left.variables and name not in left.plain_variables]:
        raise InputError(f"formula: {quote(changed[0])} has a kind, so write it as it is, in no function.")
    open_ones = [name for name in left.plain_variables if name not in {*rated, *kinds, *right.variables}]
    chosen, kinds = _sorted_out(written, _two_valued(table, open_ones, options), kinds)
    left, marginalizes = (
        parse_formula(formula, names, categorical=chosen)[0],
        options.missing == "marginalize",
    )
    check_numeric(table, [name for name in left.variables if name not in rated])
    responses = table.only(name for name in written if name not in right.variables or marginalizes)
    kept = kept_rows(responses, table.only(right.variables), options.missing)
    limits = options.floor, options.ceiling
    recording, marked = Recording.learn(table.only(written), left.variables, rated, limits, counts * kept)
    rows = replace(table, columns=table.columns | marked.columns).take(kept)
    source = Source(
        formula,
        rows,
        rows,
        kept,
        counts[kept],
        marginalizes,
        chosen,
        tuple(names),
        template=Template.of(frame).only(written),
        recording=recording,
        kinds=kinds,
        exposures=with_exposures(rows, options.exposure, kinds)[1],
        subjects=_owners(subject, table, kept, slopes if random else None, only_random),
        weights=read_weights(weights, table, kept),
    )
    return Intake(source, (left, right), marked, (table,))


def _aligned(y: Any, x: Any) -> tuple[Table, Table]:
    responses = as_table(y, "y", max_columns=MAX_RESPONSES)
    if not responses.columns:
        raise InputError("y has no columns. Pass at least one.")
    has_x = x is not None and not (isinstance(x, dict) and not x)
    covariates = as_table(x, "x") if has_x else Table("x", {}, responses.labels)
    if len(covariates) != len(responses):
        raise InputError(
            f"y has {count(len(responses), 'row')} but x has {len(covariates):,}, in "
            f"{listing(covariates.columns)}. Pass one row of x for each row of y."
        )
    if responses.is_indexed and covariates.is_indexed:
        check_same_order(responses.labels, covariates.labels, "y and x")
    labels = row_labels([responses, covariates])
    return replace(responses, labels=labels), replace(covariates, labels=labels)


def _exposure_terms(exposure: Any, names: list[str]) -> str:
    each = exposure.values() if isinstance(exposure, Mapping) else [] if exposure is None else [exposure]
    if not all(isinstance(own, str) for own in each):
        raise InputError("With a formula, exposure is the name of a column. Add it to the frame.")
    return "".join(f" + `{find_name(own, names, 'The frame')}`" for own in each)


def _two_valued(table: Table, names: list[str], options: Options) -> Sequence[str]:
    return two_valued(table, names, (options.floor, options.ceiling, options.errors))


def _owners(
    subject: Any,
    rows: Table,
    kept: Bool[np.ndarray, " row"],
    random: tuple[str, ...] | None,
    only_random: tuple[str, ...] = (),
) -> Owners | None:
    if subject is None:
        return None
    return Owners.of(subject, rows, kept)._replace(random=random, only_random=only_random)


def _ordinal(ordinal: Any, names: list[str], numeric: Sequence[str]) -> tuple[str, ...]:
    chosen = chosen_columns(ordinal, "ordinal", names)
    if both := [name for name in chosen if name not in numeric]:
        raise InputError(f"{listing(both)} cannot be both ordinal and categorical. Leave it out of one.")
    return chosen


def _terms(formula: str, names: Sequence[str]) -> tuple[str, ...]:
    from dppjax.data.formula import parse_formula

    return tuple(parse_formula(formula, names)[1].term_names)


def _random(given: Any, covariates: Table) -> tuple[str, ...] | None:
    if given is None or isinstance(given, bool):
        return () if given else None
    names = given if isinstance(given, list | tuple) else [given]
    return tuple(find_name(str(name), list(covariates.columns), "x") for name in names if str(name) != "1")


def _sorted_out(
    names: Iterable[str], categorical: Sequence[str], kinds: dict[str, Kind]
) -> tuple[tuple[str, ...], dict[str, Kind]]:
    """All the categorical columns, and the kinds of the numeric ones."""
    chosen = {*categorical, *(name for name, kind in kinds.items() if kind.name == "categorical")}
    numeric = {name: kinds[name] for name in names if name in kinds and name not in chosen}
    return tuple(name for name in names if name in chosen), numeric
