"""The model: one immutable description, from a file, a preset or Python."""

import copy
import json
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any, Protocol

from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.base.files import FilePath, json_text, plain, write_text
from msmcanprog.model.formulas import Encoding
from msmcanprog.model.hazards import option_names, options_of
from msmcanprog.model.lead_time import with_lead_time
from msmcanprog.model.parameters import (
    canonical,
    check_names,
    equal_groups,
    fixed_names,
    flattened,
    given_values,
    unmet_probabilities,
)
from msmcanprog.model.schema import Spec, parse, refuse_newer
from msmcanprog.model.states import StateSpace
from msmcanprog.model.units import with_life_tables_in_unit
from msmcanprog.model.validate import validate
from msmcanprog.tables.read import read_text

FIT_FORMAT_VERSION = 1
_OF_THE_FIT = "The fit behind these values"
_PRESETS = Path(__file__).with_name("presets")


class Model:
    """A multistate model. The keyword arguments are the tables of a model file, as dicts."""

    def __init__(self, **tables: Any) -> None:
        written = parse(Spec, tables)
        spec = with_life_tables_in_unit(written)
        validate(spec)
        spec = with_lead_time(spec)
        check_names(spec)
        self._values = given_values(spec)
        self._spec = spec.model_copy(update={"parameters": self._values})
        self._written = written.model_copy(update={"parameters": self._values})
        self._space = StateSpace(spec)
        self._path: str | None = None
        self.fitted_to_visits = False
        """Not public: whether any of the values were estimated from visits."""

    @classmethod
    def from_file(cls, path: FilePath) -> "Model":
        """Read a model file, or take the fitted model from a saved fit."""
        content = read_document(path)
        fitted_to_visits = is_saved_fit(content) and bool(content.get("n_rows"))
        with blamed(path):
            if is_saved_fit(content):
                refuse_newer(content, FIT_FORMAT_VERSION)
                caveats = fit_caveats(content.get("status", "converged"), content.get("warnings", ()))
                content = content["model"] | {"caveats": caveats or None}
            model = cls(**_with_tables_beside(content, Path(path).parent))
        model._path, model.fitted_to_visits = str(path), fitted_to_visits
        return model

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order of every array of them."""
        return self._space.names

    @property
    def parameters(self) -> Mapping[str, float]:
        """The values that the model holds, by dotted name."""
        return MappingProxyType(self._values)

    def updated(self, **tables: Any) -> "Model":
        """A copy with these keys merged in, at any depth. A value of None removes its key.

        Args:
            tables: Tables of a model file, as dicts.

        Returns:
            The new model. It keeps the caveats of a fit for as long as it keeps any of that fit's estimates.
        """
        content = self._written.content(portable=False)
        changes = tables.pop("parameters", {})
        values = {} if changes is None else dict(self._values)
        for name in (changes := flattened(changes or {})):
            replaced = canonical(self._spec, name)
            tied = next((group for group in equal_groups(self._spec) if replaced in group), [replaced])
            values = {kept: value for kept, value in values.items() if kept not in tied}
        keeps_estimates = bool(values.keys() - fixed_names(self._spec))
        if not keeps_estimates:
            content.pop("caveats", None)
        values |= {name: value for name, value in changes.items() if value is not None}
        for name, transition in self._written.transitions.items():
            family, change = transition.hazard, (tables.get("transitions") or {}).get(name) or {}
            # A change to a key of the family itself, such as `breaks`, needs the family built anew.
            if "hazard" not in change and change.keys() & option_names(type(family)).keys():
                content["transitions"][name] |= {"hazard": type(family), **options_of(family)}
        changed = Model(**_merged(content | {"parameters": values}, tables))
        changed.fitted_to_visits = self.fitted_to_visits and keeps_estimates
        return changed

    def to_dict(self) -> dict[str, Any]:
        """The tables of the model as plain data: `Model(**model.to_dict())` is the same model."""
        return plain(self._written.content(portable=True))

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, which serves wherever a model file does."""
        write_text(path, json_text(self.to_dict()))

    def __repr__(self) -> str:
        return f"<Model: states {listing(self.states)}; transitions {listing(self._written.transitions)}>"

    # The rest serves the package's other layers, and is not public.

    @property
    def spec(self) -> Spec:
        """With the hidden phases of `[lead_time]` among its states and transitions."""
        return self._spec

    @property
    def written(self) -> Spec:
        """As the file gives it."""
        return self._written

    @property
    def space(self) -> StateSpace:
        return self._space

    @property
    def caveats(self) -> tuple[str, ...]:
        """What anything computed from the model's values should warn of."""
        return (*(self._written.caveats or ()), *unmet_probabilities(self._spec))

    def with_caveats(self, caveats: Sequence[str]) -> "Model":
        marked = copy.copy(self)
        marked._written = self._written.model_copy(update={"caveats": tuple(caveats) or None})
        return marked

    @property
    def identity(self) -> dict[str, Any]:
        """All that results depend on, for a checkpoint."""
        return {key: table for key, table in self.to_dict().items() if key != "caveats"}

    @property
    def encodings(self) -> dict[str, Encoding]:
        try:
            return {formula: Encoding(**content) for formula, content in self._spec.encodings.items()}
        except TypeError:
            raise InputError("encodings: this table is written by a fit, and has been damaged. Fit again.") from None

    def blamed(self) -> Any:
        """A context in which errors name the model's file."""
        return blamed(self._path)


def is_saved_fit(content: Mapping[str, Any]) -> bool:
    return "loglik" in content and isinstance(content.get("model"), dict)


def fit_caveats(status: str, warnings: Sequence[str]) -> tuple[str, ...]:
    """A fit's warnings, worded for the results that are later computed from it."""
    passed_on = [
        message if message.startswith(_OF_THE_FIT) else f"{_OF_THE_FIT} warned: {message}" for message in warnings
    ]
    if status in ("converged", "boundary"):
        return tuple(passed_on)
    return (f"{_OF_THE_FIT} ended as '{status}', so some are arbitrary, and so may these results be.", *passed_on)


class HasModel(Protocol):
    @property
    def model(self) -> Model: ...


ModelSource = Model | HasModel | FilePath


def as_model(source: ModelSource) -> Model:
    """A model, from itself, a fit, or the path of either."""
    if isinstance(source, str | os.PathLike):
        return Model.from_file(source)
    model = getattr(source, "model", source)
    if not isinstance(model, Model):
        raise InputError(f"Expected a Model, a Fit or the path of one, not {type(source).__name__}.")
    return model


def preset_path(name: str) -> Path:
    names = sorted(path.stem for path in _PRESETS.glob("*.toml"))
    if name not in names:
        raise InputError(f"Unknown preset '{name}'. {suggest(name, names)}")
    return _PRESETS / f"{name}.toml"


def preset(name: str) -> Model:
    """The ready screening model `name`: 'lead_time', 'four_state', 'six_state', 'indolent', 'lesions' or 'prostate'."""
    return Model(**read_document(preset_path(name)))


@contextmanager
def blamed(path: object) -> Iterator[None]:
    """Put the file's name in front of any input error."""
    try:
        yield
    except InputError as error:
        if path is None:
            raise
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def read_document(path: FilePath) -> dict[str, Any]:
    """A TOML or JSON file as plain data."""
    text = read_text(path)
    is_json = text.lstrip().startswith("{")
    try:
        return json.loads(text) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}.") from None


def _with_tables_beside(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A table's path is relative to the model file."""
    transitions = content.get("transitions")
    for transition in transitions.values() if isinstance(transitions, dict) else ():
        if isinstance(transition, dict) and isinstance(transition.get("table"), str):
            transition["table"] = str(folder / transition["table"])
    return content


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        if value is None:
            merged.pop(str(key), None)
        elif isinstance(value, Mapping) and isinstance(merged.get(str(key)), Mapping):
            merged[str(key)] = _merged(merged[str(key)], value)
        else:
            merged[str(key)] = value
    return merged
