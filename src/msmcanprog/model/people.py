"""A model applied to people who are described by their covariates alone, with no visits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.errors import InputError, suggest
from msmcanprog.model import formulas
from msmcanprog.model.design import Design
from msmcanprog.model.formulas import Encoding
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import Block, blocks, equal_groups
from msmcanprog.tables import cells
from msmcanprog.tables.read import Table


def design_for_people(
    model: Model, covariates: Mapping[str, Any], kinds: Sequence[str]
) -> tuple[Design, NDArray[np.float64]]:
    """The design, and its covariates as (column, person). Only blocks of these `kinds` need theirs."""
    with_formula = [block for block in blocks(model.spec) if block.formula]
    known = list(dict.fromkeys(name for block in with_formula for name in formulas.variables(block.formula)))
    for name in covariates:
        if name not in known:
            raise InputError(f"The model has no covariate '{name}'. {suggest(name, known)}")
    table = Table(pd.DataFrame(dict(covariates)), "the covariates")

    encodings, matrices = model.encodings, {}
    for block in with_formula:
        if block.kind in kinds and block.formula:
            frame = _frame(model, block, table)
            encoding = encodings[block.formula] = encodings.get(block.formula) or _learn_nothing(block.formula, frame)
            matrices[block.formula] = formulas.encode(block.formula, encoding, frame)
            if not np.isfinite(matrices[block.formula]).all():
                raise InputError(f"'{block.formula}' is not a finite number for these covariates.")
    for formula in {block.formula for block in with_formula if block.formula} - encodings.keys():
        encodings[formula] = _from_names(model, [block for block in with_formula if block.formula == formula])
    design = Design(model, encodings)
    columns = np.zeros((len(design.columns), max(len(table.cells), 1)))
    for values, column in zip(columns, design.columns, strict=True):
        if column.formula in matrices:
            values[:] = matrices[column.formula][:, column.term]
    return design, columns


def _frame(model: Model, block: Block, table: Table) -> pd.DataFrame:
    factors = {name for encoding in model.encodings.values() for name in encoding.levels}
    frame = {}
    for name in formulas.variables(block.formula):
        if name not in table.cells:
            raise InputError(f"Give a value for the covariate '{name}', which '{block.prefix}' uses.")
        frame[name] = cells.covariate(table, table.cells[name], factor=name in factors)[0]
        if pd.isna(frame[name]).any():
            raise InputError(f"The covariate '{name}' has a missing or unreadable value. Give it one.")
    return pd.DataFrame(frame)


def _learn_nothing(formula: str, frame: pd.DataFrame) -> Encoding:
    """Levels, centres or knots taken from these people would not be those that the parameters assume."""
    mend = "Use a saved fit, or spell them out, as in C(arm, levels=['control', 'screen']) or I(age - 60)."
    try:
        encoding = formulas.learn(formula, frame)
    except InputError as error:
        raise InputError(f"{error} If the formula takes levels from the data: {mend}") from None
    if encoding.transforms or any("levels" not in factor for factor in encoding.levels):
        raise InputError(f"'{formula}' takes levels, a centre or knots from the data of a fit. {mend}")
    return encoding


def _from_names(model: Model, unused: list[Block]) -> Encoding:
    """The terms of a formula that will not be evaluated: those that the model names or plainly has."""
    terms = list(formulas.variables(unused[0].formula))
    for name in [*model.parameters, *(name for group in equal_groups(model.spec) for name in group)]:
        for block in unused:
            term = name.removeprefix(f"{block.prefix}.")
            if term not in (name, "intercept", *block.own):
                terms.append(term)
    return Encoding(list(dict.fromkeys(terms)))
