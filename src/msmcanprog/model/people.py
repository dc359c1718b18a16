"""A model applied to people who are described by their covariates alone, with no visits."""

from collections.abc import Sequence
from itertools import chain, product

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError
from msmcanprog.model import formulas
from msmcanprog.model.design import Design
from msmcanprog.model.formulas import Encoding
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import ParameterBlock, blocks, equal_groups, term_of
from msmcanprog.model.sources import CovariateSource
from msmcanprog.tables import cells
from msmcanprog.tables.cells import required_numbers
from msmcanprog.tables.read import Table


def covariate_names(model: Model, kinds: Sequence[str] | None = None) -> dict[str, ParameterBlock]:
    """Each covariate that these kinds of block use, with the first block that does."""
    names: dict[str, ParameterBlock] = {}
    for block in blocks(model.spec):
        if kinds is None or block.kind in kinds:
            names = dict.fromkeys(block.variables, block) | names
    return names


def parse_covariate(model: Model, table: Table, column: pd.Series, name: str) -> tuple[Floats | pd.Categorical, Flags]:
    """A covariate as the model's formulas expect it, and which of its cells are unreadable."""
    factor = any(
        isinstance(levels[0], str) and (expression == name or formulas.makes_factor(expression, name))
        for encoding in model.encodings.values()
        for expression, levels in encoding.levels.items()
    )
    in_factor = any(formulas.makes_factor(block.formula or "", name) for block in blocks(model.spec))
    in_table = any(name in block.lookup.variables for block in blocks(model.spec) if block.lookup)
    return cells.covariate(table, column, factor, may_mix=in_factor or in_table)


def typed_column(model: Model, table: Table, name: str) -> Floats | pd.Categorical:
    """A covariate as the model's formulas expect it. A missing value is an error."""
    values, _ = parse_covariate(model, table, table.column(name, "which the model needs"), name)
    table.refuse(pd.isna(values), f"'{name}' is missing, or text among numbers. Mend it.")
    return values


def design_without_visits(model: Model, people: pd.DataFrame, kinds: Sequence[str], all_levels: bool) -> Design:
    """The design for computing with these `kinds` of parameter. Blocks of other kinds need no covariates.

    `all_levels` says that `people` show every level of every factor.
    """
    encodings = model.encodings
    # The blocks in use come first, so that a formula that they share with others is learnt from the people.
    for block in sorted(blocks(model.spec), key=lambda block: block.kind not in kinds):
        if (formula := block.formula) and formula not in encodings:
            in_use = block.kind in kinds
            encodings[formula] = _learn(formula, people, all_levels) if in_use else _from_names(model, formula)
    return Design(model, encodings)


def encode_people(design: Design, people: formulas.CovariateValues, count: int, kinds: Sequence[str]) -> Floats:
    """(column, person): the covariates as numbers. Columns that only other `kinds` of block use are zero."""
    matrices: dict[CovariateSource, Floats] = {}
    for block in design.blocks.values():
        for source in block.sources if block.kind in kinds else ():
            if source not in matrices:
                matrices[source] = source.encode(design.encodings, people)
                if not np.isfinite(matrices[source]).all():
                    raise InputError(f"'{source.name}' is not a finite number for some of these covariates.")
    columns = np.zeros((len(design.columns), count))
    for values, column in zip(columns, design.columns, strict=True):
        if column.source in matrices:
            values[:] = matrices[column.source][:, column.term]
    return columns


def _learn(formula: str, people: pd.DataFrame, all_levels: bool) -> Encoding:
    """Learn a formula from people, if that cannot change what its parameters mean.

    Centres or knots taken from these people would not be those that the parameters assume. Levels are safe if they are
    all there, since the parameters' names then show any disagreement.
    """
    mend = "Use a saved fit, or spell them out, as in C(arm, levels=['control', 'screen']) or I(age - 60)."
    try:
        encoding = formulas.learn(formula, people)
    except InputError as error:
        raise InputError(f"{error} If the formula takes levels from the data: {mend}") from None
    if encoding.transforms or not (all_levels or all("levels" in factor for factor in encoding.levels)):
        raise InputError(f"'{formula}' takes levels, a centre or knots from the data of a fit. {mend}")
    return encoding


def _from_names(model: Model, formula: str) -> Encoding:
    """The terms of a formula that will not be evaluated: its variables, and any that the model's parameters name."""
    unused = [block for block in blocks(model.spec) if block.formula == formula]
    terms = list(unused[0].variables)
    for name, block in product(chain(model.parameters, *equal_groups(model.spec)), unused):
        term = term_of(model.spec, block, name)
        if term not in (None, *block.terms) and (not block.marker or term != "growth"):
            assert term is not None
            terms.append(term)
    return Encoding(list(dict.fromkeys(terms)))


def weights_of(model: Model, table: Table) -> Floats:
    """Each person's weight: from the model's weight column if the table has it, and else 1."""
    columns = model.spec.columns
    if table.has(columns.subject) and table.column(columns.subject, "").duplicated().any():
        raise InputError(f"{table.name} repeats an '{columns.subject}'. Give one row per person.")
    if not (columns.weight and table.has(columns.weight)):
        return np.ones(len(table.cells))
    weights = required_numbers(table, table.column(columns.weight, ""))
    if weights.min() < 0 or not weights.any():
        raise InputError(f"{table.name}: each '{columns.weight}' must be 0 or more, and some above 0.")
    return weights
