"""A table of someone else's posterior draws, checked against a model and put on the model's own scales."""

import difflib
import re
from collections.abc import Mapping
from numbers import Number

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, counted, listing, naming_file, suggest
from msmcanprog.bayes.priors import model_values
from msmcanprog.bayes.sampler_output import read_draws
from msmcanprog.fitting.posterior_draws import PosteriorDraws
from msmcanprog.fitting.result import GivenDraws
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.model.constraints import HeldProbabilities
from msmcanprog.model.design import Design
from msmcanprog.model.model import Model, ModelSource, as_model
from msmcanprog.model.parameters import canonical, competitors, equal_groups, positive_names, probability_of
from msmcanprog.model.people import design_without_visits
from msmcanprog.tables.cells import required_numbers
from msmcanprog.tables.read import Table, TableSource

_FEWEST_FOR_AN_INTERVAL = 40
"""With fewer draws, even the smallest and the largest hold under 95% of the posterior between them."""
_ROUNDING = 1e-4
"""How far apart two columns that should agree may be, relatively. Stan writes six digits."""
_LIKENESS = 0.8
"""From this similarity on, a column is taken for a parameter's name misspelt."""


def with_given_draws(source: ModelSource, draws: TableSource) -> GivenDraws:
    """The model with the table's draws as its posterior. Any uncertainty of a fit's own is put aside."""
    if isinstance(draws, Number):
        raise InputError(f"'draws' must be a whole number of at least 2, or a table of draws, not {draws!r}.")
    model = as_model(source)
    design = design_without_visits(model, pd.DataFrame(), kinds=(), all_levels=False)
    names = _known_names(design)
    table, caveats = read_draws(draws, [*names, *(name.replace(".", "_") for name in names)])
    parameters = _parameters_of_columns(table, design, names)
    given = {name: required_numbers(table, table.column(column, "")) for name, column in parameters.items()}
    absent = _without_a_column(design, given)
    if others := [column for column in table.cells.columns if column not in parameters.values()]:
        if absent:
            raise InputError(
                f"{table.name}: the column '{others[0]}' is no parameter of the model, and {listing(absent)} "
                "has no column. Rename it if it is meant for that, and else drop it."
            )
        unused = f"{counted(len(others), 'column')} that the model has no parameter for"
        caveats.append(f"{table.name} has {unused}, left out here: {listing(others)}.")
    if len(table.cells) < 2:
        raise InputError(f"{table.name}: draws need two or more rows. Put a single set of values under [parameters].")
    for name, values in given.items():
        _require_in_range(table, design, name, values, table.column(parameters[name], ""))
    drawn = _on_the_models_scales(table, design, given)
    for name in given:
        _require_kept(table, design, name, given[name], drawn, table.column(parameters[name], ""))

    if held := [name for name in absent if name in model.parameters]:
        caveats.append(
            f"{table.name} has no column for {listing(held)}. Unless a scenario draws it, such a parameter keeps the "
            "model's value in every draw, and the intervals leave out its uncertainty."
        )
    if len(table.cells) < _FEWEST_FOR_AN_INTERVAL:
        caveats.append(f"{table.name} has only {len(table.cells)} draws, so its 95% intervals are too narrow.")
    centred = _at_the_mean(model, drawn, replaced=drawn.columns.difference(held))
    with_caveats = centred.with_caveats([*(centred.written.caveats or ()), *caveats])
    uncertainty = Uncertainty.from_draws("posterior", drawn[list(centred.parameters)].to_numpy())
    sample = PosteriorDraws(tuple(given), np.column_stack(list(given.values()))[None], {})
    return GivenDraws(with_caveats, uncertainty, sample, table.name)


def _known_names(design: Design) -> list[str]:
    """The parameters and their aliases, but for terms of formulas that only data could tell."""
    blocks = design.blocks.values()
    own = [block.name_of(term) for block in blocks for term in block.terms]
    return list(dict.fromkeys([*(block.alias for block in blocks if block.alias), *own, *design.model.parameters]))


def _spelling(name: str) -> str:
    """What names are compared by. Stan allows no dot in one, and R turns brackets into dots."""
    return re.sub(r"[\W_]+", ".", name).strip(".").casefold()


def _is_term_of_a_formula(design: Design, column: str) -> bool:
    """Whether it names a covariate's effect that the model has no value for yet."""
    blocks = [block for block in design.blocks.values() if block.formula not in (None, *design.model.encodings)]
    words = set(re.findall(r"\w+", column))
    return any(column.startswith(f"{block.column}.") and words & set(block.variables) for block in blocks)


def _parameters_of_columns(table: Table, design: Design, names: list[str]) -> dict[str, str]:
    """By parameter, its column. A column that only looks like a parameter is refused."""
    found: dict[str, str] = {}
    spellings = [_spelling(name) for name in names]
    prefixes = tuple(f"{_spelling(block.column)}." for block in design.blocks.values())
    for column in table.cells.columns:
        spelt = _spelling(column)
        if column not in names and re.fullmatch(r"[\w. ]+", column) and spellings.count(spelt) == 1:
            name = names[spellings.index(spelt)]
        elif column in names or _is_term_of_a_formula(design, column):
            name = column
        elif spelt.startswith(prefixes) or difflib.get_close_matches(spelt, spellings, cutoff=_LIKENESS):
            fault = f"the column '{column}' is no parameter of the model. Rename it, or drop it."
            raise InputError(f"{table.name}: {fault} {suggest(column, names)}")
        else:
            continue
        if name in found:
            raise InputError(f"{table.name}: the columns '{found[name]}' and '{column}' are both '{name}'. Keep one.")
        found[name] = column
    if not found:
        mend = f"Give a row for each draw, and a column for each of {listing(names, most=30)} that is drawn."
        raise InputError(f"{table.name}: no column is named as a parameter of the model. {mend}")
    return found


def _without_a_column(design: Design, given: Mapping[str, Floats]) -> list[str]:
    """The free parameters that no column sets."""
    spec = design.model.spec
    covered = {equal for name in given for equal in design.equal_to.get(canonical(spec, name), ())}
    return [name for name in design.free if name in _known_names(design) and name not in covered]


def _require_in_range(table: Table, design: Design, name: str, values: Floats, column: pd.Series) -> None:
    block = next((block for block in design.blocks.values() if block.alias == name), None)
    if block and block.kind != "hazard":
        table.refuse((values <= 0) | (values >= 1), "but a probability must be above 0 and below 1.", column)
    elif block or name in positive_names(design.model.spec):
        table.refuse(values <= 0, "but it must be above 0. Is the column on the log scale?", column)


def _on_the_models_scales(table: Table, design: Design, given: Mapping[str, Floats]) -> pd.DataFrame:
    """Every parameter that has a value, at each draw, with the model's constraints imposed."""
    model, spec, count = design.model, design.model.spec, len(table.cells)
    stated = dict(given)
    for block in design.blocks.values():
        if block.alias in given and block.kind != "hazard":
            # A rival that has no column keeps its probability, since that is the scale on which the table speaks.
            rivals = competitors(spec, block)
            lacking = [rival for rival in rivals if rival.alias not in given and rival.intercept not in given]
            if all(rival.intercept in model.parameters for rival in rivals):
                stated |= {
                    rival.alias: np.full(count, probability_of(spec, rival, model.parameters)) for rival in lacking
                }
            aliases = [rival.alias for rival in rivals if rival.alias in stated]
            total = np.sum([stated[alias] for alias in aliases], axis=0)
            table.refuse(total >= 1, f"{listing(aliases)} must add up to less than 1.")
    with naming_file(table.name):
        own = model_values(design, stated, np)  # type: ignore[type-var]
    values = dict(model.parameters) | own
    for group in equal_groups(spec):
        values |= {name: own[first] for first in own if first in group for name in group}
    # A life table's intercept is held by no constraint, only for want of data. So it may be drawn.
    fixed = {name for each in spec.constraints.fixed for name in design.equal_to[canonical(spec, each)]}
    values |= {name: model.parameters[name] for name in fixed & design.fixed}
    drawn = pd.DataFrame(values, index=range(count))
    if design.derived:
        if lacking_values := [name for name in design.derived if name not in drawn]:
            raise InputError(f"{table.name}: it has no column for {listing(lacking_values)}. Add one.")
        held = HeldProbabilities.of(spec, list(drawn))
        drawn = pd.DataFrame([held.imposed(row) for row in drawn.to_numpy()], columns=drawn.columns, dtype=float)
    return drawn


def _require_kept(
    table: Table, design: Design, name: str, values: Floats, drawn: pd.DataFrame, column: pd.Series
) -> None:
    """Refuse a column that a constraint, or another column for the same parameter, has overruled."""
    spec = design.model.spec
    used = drawn[canonical(spec, name)].to_numpy()
    for block in design.blocks.values():
        if block.alias == name:
            rivals = [] if block.kind == "hazard" else [rival.intercept for rival in competitors(spec, block)]
            used = np.exp(used) / (1 + np.exp(drawn[rivals].to_numpy()).sum(axis=1))
    differs = ~np.isclose(values, used, rtol=_ROUNDING, atol=_ROUNDING if name in drawn else 0.0)
    first, parameter = used[differs.argmax()], canonical(spec, name)
    if parameter in design.fixed or name in spec.constraints.fixed:
        why = f"but the model fixes it at {first:.6g}. Take it out of constraints.fixed, or drop the column."
    else:
        why = f"but another column, or constraints.equal, makes it {first:.6g}. Keep one column, or part the two."
    table.refuse(differs, why, column)


def _at_the_mean(model: Model, drawn: pd.DataFrame, replaced: pd.Index) -> Model:
    """The model at the mean of the draws. It keeps a fit's caveats only if some of that fit's estimates are left."""
    # Averaging the differences from one draw keeps fixed parameters exact.
    mean = (drawn.iloc[0] + (drawn - drawn.iloc[0]).mean()).tolist()
    # The mean of the log odds does not hold a constrained probability, so the constraint is imposed on it again.
    centre = dict(zip(drawn, HeldProbabilities.of(model.spec, list(drawn)).imposed(mean), strict=True))
    changed = [name for name in drawn if name in replaced or centre[name] != model.parameters[name]]
    return model.updated(parameters={name: float(centre[name]) for name in changed})
