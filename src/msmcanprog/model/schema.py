"""The keys of a model file, and their types.

Each class is one table of the file, and docs/model-file.md says what its keys mean. The rules that span several tables
are in `validate`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.model.accelerated import Accelerated, Erlang
from msmcanprog.model.hazards import HazardFamily, option_names, options_of
from msmcanprog.model.marker_families import ScreeningResult
from msmcanprog.model.marker_family import MarkerFamily
from msmcanprog.model.registry import check_family, family_named, marker_family_named
from msmcanprog.model.tabulated import RelativeSurvival
from msmcanprog.tables.dates import DAYS_IN_A_YEAR


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise ValueError(f"'{max(names, key=names.count)}' is listed twice. List it once.")
    return names


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError(f"{list(ends)} runs backwards. Put the lower end first.")
    return ends


def _code(value: object) -> object:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool) or not isinstance(value, int | float | str) or value == "":
        raise ValueError(f"a state's code must be a number or a text, not {value!r}.")
    return value


def _text_keys(value: object) -> object:
    return {str(key): item for key, item in value.items()} if isinstance(value, Mapping) else value


Names = Annotated[tuple[str, ...], BeforeValidator(_as_list), AfterValidator(_distinct)]
SomeNames = Annotated[Names, Field(min_length=1)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Range = Annotated[tuple[Number, Number], AfterValidator(_ordered)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Code = Annotated[int | float | str, BeforeValidator(_code)]
Switch = Annotated[bool, Field(strict=True)]

MOST_STATES, MOST_TRANSITIONS, MOST_PHASES = 60, 300, 12
BIOPSY_UPTAKE = "biopsy_uptake"
"""The prefix of the parameter for the chance that a positive test leads to a biopsy."""


class Section(BaseModel):
    """A table of a TOML file. An unknown key is an error that suggests the nearest."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)
    FORMAT_VERSION: ClassVar[int | None] = None
    """For the table that is a whole file: the newest `format_version` that this release can read."""

    @classmethod
    def refuse_unknown(cls, given: Mapping[str, object], *also: str) -> None:
        """Raise for a key that is neither a field nor one of `also`."""
        keys = [field.alias or name for name, field in cls.model_fields.items() if not field.exclude] + list(also)
        for key in given:
            require_one_of(key, keys, "unknown key")

    @classmethod
    def built(cls, family: type[HazardFamily | MarkerFamily], kind: str, given: Mapping[str, object]) -> object:
        """An instance of a family, from its own keys among those `given`."""
        options = option_names(family)
        cls.refuse_unknown(given, *options)
        for key, required in options.items():
            if required and key not in given:
                raise ValueError(f"the '{family.name}' {kind} needs the key '{key}'. Add it.")
        return family(**{key: given[key] for key in options if key in given})

    @classmethod
    def prepare(cls, given: Mapping[str, object]) -> Mapping[str, object]:
        """A hook that sees the table before its values are checked, and may rewrite it."""
        if cls.FORMAT_VERSION is not None:
            refuse_newer(given, cls.FORMAT_VERSION)
        cls.refuse_unknown(given)
        return given

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, given: object) -> object:
        return cls.prepare(given) if isinstance(given, Mapping) else given


SomeSection = TypeVar("SomeSection", bound=Section)
_PLAIN_WORDS = {
    "missing": "this key is required. Add it.",
    "model_type": "this must be a table of keys.",
    "dict_type": "this must be a table of keys.",
    "tuple_type": "this must be a list.",
    "too_short": "this has too few entries.",
}


def parse(section: type[SomeSection], content: object) -> SomeSection:
    """Check a table of a file, and word each failure for someone who is editing that file."""
    try:
        return section.model_validate(content)
    except ValidationError as failure:
        lines = []
        for error in failure.errors():
            message = _PLAIN_WORDS.get(error["type"], f"{error['msg']}, not {error['input']!r}.")
            if error["type"] == "value_error":
                message = str(error["ctx"]["error"])
            key = ".".join(str(part) for part in error["loc"])
            lines.append(f"{key}: {message}" if key else message)
        raise InputError("\n".join(lines)) from None


class Columns(Section):
    subject: str = "id"
    time: str = "age"
    state: str = "state"
    weight: str | None = None
    known: str | None = None
    timed: str | None = None
    date: str | None = None
    birth: str | None = None
    day_first: Switch | None = None
    unit: Literal["years", "months", "days"] | None = None
    weight_kind: Literal["frequency", "sampling"] | None = None

    @model_validator(mode="after")
    def _weighted(self) -> Self:
        if self.weight_kind and not self.weight:
            raise ValueError("'weight_kind' describes a column of weights. Name that as 'weight'.")
        return self

    @property
    def names(self) -> list[str]:
        """The columns of the visits that the model names."""
        named = (self.subject, self.time, self.state, self.weight, self.known, self.timed, self.date, self.birth)
        return [name for name in named if name is not None]

    @property
    def per_year(self) -> float:
        """How many of the model's units of time make a year."""
        return {"years": 1.0, "months": 12.0, "days": DAYS_IN_A_YEAR}[self.unit or "years"]


class Transition(Section):
    sources: SomeNames = Field(alias="from")
    targets: SomeNames = Field(alias="to")
    hazard: HazardFamily
    origin: Number = 0.0
    clock: Literal["time", "state"] | None = None
    phases: Annotated[int, Field(strict=True, ge=1, le=MOST_PHASES)] | None = None
    covariates: str | None = None
    share_covariates: str | None = None
    slope_covariates: str | None = None

    @classmethod
    def prepare(cls, given: Mapping[str, object]) -> Mapping[str, object]:
        """Build the hazard family from its name and its own keys."""
        hazard = given.get("hazard", "exponential")
        if isinstance(hazard, HazardFamily):
            check_family(type(hazard))
            return super().prepare(given)
        family = family_named(hazard) if isinstance(hazard, str) else hazard
        if not (isinstance(family, type) and issubclass(family, HazardFamily)):
            raise ValueError(f"'hazard' must be the name of a family or a HazardFamily, not {hazard!r}.")
        check_family(family)
        return {**given, "hazard": cls.built(family, "hazard", given)}

    @property
    def n_phases(self) -> int:
        return self.phases or 1

    @property
    def family(self) -> HazardFamily:
        """The family to compute with. Several phases in a row add up to an Erlang wait."""
        return Erlang(self.n_phases) if self.n_phases > 1 else self.hazard

    @property
    def accelerated(self) -> bool:
        """Whether the covariates speed up time, and do not multiply the hazard."""
        return isinstance(self.family, Accelerated)

    @property
    def state_clock(self) -> bool:
        """Whether the hazard runs on the time since entering the state."""
        return self.clock == "state" or self.n_phases > 1 or isinstance(self.hazard, RelativeSurvival)

    @property
    def semi_markov(self) -> bool:
        """Whether the rate changes with the time since entering the state, so that the state alone does not give it."""
        return self.state_clock and self.family.name != "exponential"


class LeadTime(Section):
    benefit: Annotated[tuple[Literal["hazard_ratio", "cure", "none"], ...], BeforeValidator(_as_list)]

    @model_validator(mode="after")
    def _one_meaning(self) -> Self:
        if not self.benefit or ("none" in self.benefit and len(self.benefit) > 1):
            raise ValueError('\'benefit\' must be "hazard_ratio", "cure", a list of those two, or "none".')
        return self


class Phase(NamedTuple):
    """A hidden state that `[lead_time]` adds. It is made by `lead_time`, and never read from a file."""

    detected: str
    """The written state of which it is a phase."""
    recorded_as: str
    """The written state whose code it has."""
    copy_of: str | None
    """The state that the person would be in had no screen found the cancer. None for the cured."""


class CopiedTransition(Transition):
    """A transition that goes on after screen detection, between phases, with the parameters of its `original`.

    It is made by `lead_time`, and never read from a file.
    """

    original: str
    detected: str
    """The written state whose phases it joins."""
    scaled: bool
    """Whether that state's hazard ratio multiplies it."""
    curable: tuple[bool, ...]
    """If the last target is the cured phase: for each other target, whether the cured share is taken from it."""


class MisclassificationKeys(Section):
    true: SomeNames
    observed: str
    covariates: str | None = None


class MarkerKeys(Section):
    family: MarkerFamily
    states: SomeNames
    covariates: str | None = None
    by_state: Names | None = None
    growth: Names = ()
    person_effect: Switch = False

    @classmethod
    def prepare(cls, given: Mapping[str, object]) -> Mapping[str, object]:
        """Build the family from its name and its own keys."""
        if "family" not in given:
            return super().prepare(given)
        return {**given, "family": cls.built(marker_family_named(given["family"]), "family", given)}

    @property
    def is_series(self) -> bool:
        return bool(self.growth) or self.person_effect


class ObservationKeys(Section):
    exact: Names = ()
    censored: Annotated[dict[str, SomeNames], BeforeValidator(_text_keys)] = {}
    detected: dict[str, str] = {}
    unrecorded: Annotated[dict[str, Names] | None, BeforeValidator(_text_keys)] = None
    """By censored code: the exact states that may have been entered since the row before, with no row to say so."""
    untreated: Switch | None = None
    """Whether a positive screen leaves the disease to run its course, so that later rows are natural history too."""
    all_biopsied: Switch | None = None
    """Whether every positive test leads to a biopsy, so that there is no uptake to estimate."""
    double_reading: Switch | None = None
    """Whether a person's rows of one time are separate readings. By default the table must show that they are."""


class Entry(Section):
    state: SomeNames | None = None
    probabilities: dict[str, Probability] | None = None
    covariates: str | None = None
    at: Number | None = None
    given: SomeNames | None = None

    @model_validator(mode="after")
    def _one_way_to_start(self) -> Self:
        if (self.state is None) == (self.probabilities is None):
            estimated = "'state' (one state, or a list whose probabilities are estimated)"
            raise ValueError(f"give either {estimated} or 'probabilities' (fixed).")
        add_up_to_one("probabilities", self.probabilities)
        if self.covariates and len(self.state or ()) < 2:
            raise ValueError("'covariates' act on estimated probabilities. List two or more states in 'state'.")
        return self

    @property
    def states(self) -> tuple[str, ...]:
        """The states in which someone can begin."""
        return self.state or tuple(name for name, chance in (self.probabilities or {}).items() if chance > 0)


def add_up_to_one(key: str, chances: Mapping[str, float] | None) -> None:
    if chances is not None and abs(sum(chances.values()) - 1) > 1e-9:
        raise ValueError(f"'{key}' add up to {sum(chances.values()):.10g}. Make them add up to 1.")


class Constraints(Section):
    equal: tuple[Annotated[Names, Field(min_length=2)], ...] = ()
    fixed: Names = ()


class Distribution(Section):
    constant: Code | None = None
    normal: tuple[Number, Positive] | None = None
    lognormal: tuple[Number, Positive] | None = None
    uniform: Range | None = None
    gamma: tuple[Positive, Positive] | None = None
    beta: tuple[Positive, Positive] | None = None
    bernoulli: Probability | None = None
    categories: Annotated[dict[str, Probability] | None, BeforeValidator(_text_keys)] = None

    @classmethod
    def from_value(cls, given: object) -> object:
        """A bare value stands for a constant."""
        return given if isinstance(given, Mapping | cls) else {"constant": given}

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if len(self.model_dump(exclude_none=True)) != 1:
            raise ValueError(f"give exactly one of: {', '.join(type(self).model_fields)}.")
        add_up_to_one("categories", self.categories)
        return self


Population = dict[str, Annotated[Distribution, BeforeValidator(Distribution.from_value)]]


class RoleKeys(Section):
    preclinical: Names | None = None
    clinical: Names | None = None
    cancer_death: Names | None = None
    other_death: Names | None = None
    late: Names | None = None


class Spec(Section):
    """A whole model file."""

    FORMAT_VERSION = 1

    format_version: int = 1
    columns: Columns = Field(default_factory=Columns)
    states: Annotated[dict[str, Code], Field(min_length=2, max_length=MOST_STATES)]
    transitions: Annotated[dict[str, Transition], Field(min_length=1, max_length=MOST_TRANSITIONS)]
    misclassification: dict[str, MisclassificationKeys] = {}
    markers: dict[str, MarkerKeys] | None = None
    observation: ObservationKeys = Field(default_factory=ObservationKeys)
    lead_time: LeadTime | None = None
    entry: Entry | None = None
    constraints: Constraints = Field(default_factory=Constraints)
    parameters: dict[str, Any] = {}
    population: Population = {}
    roles: RoleKeys = Field(default_factory=RoleKeys)
    encodings: dict[str, dict[str, Any]] = {}
    """What each formula learnt from the data of a fit: factor levels, centres, knots."""
    caveats: tuple[str, ...] | None = None
    """What the fit that gave the values warned of."""
    phases: dict[str, Phase] = Field(default={}, exclude=True)
    """The hidden states that `[lead_time]` has added, by name. No file may give them."""

    @property
    def has_state_clocks(self) -> bool:
        return any(move.semi_markov for move in self.transitions.values())

    @property
    def tests(self) -> dict[str, MarkerKeys]:
        """The markers that are screening tests."""
        return {name: each for name, each in (self.markers or {}).items() if isinstance(each.family, ScreeningResult)}

    def content(self, portable: bool) -> dict[str, Any]:
        """The tables as dicts. If `portable`, hazard families are given by name as in a file, and else as objects."""
        content = self.model_dump(by_alias=True, exclude_none=True)
        for name, transition in self.transitions.items():
            family = transition.hazard
            hazard = {"hazard": family.name, **options_of(family)} if portable else {"hazard": family}
            content["transitions"][name] |= hazard
        for name, marker in (self.markers or {}).items():
            content["markers"][name] |= {"family": marker.family.name, **options_of(marker.family)}
        return content | {"format_version": self.FORMAT_VERSION}


def refuse_newer(content: Mapping[str, object], newest: int) -> None:
    """Refuse a file whose `format_version` is above the `newest` that this release can read."""
    version = content.get("format_version", 1)
    if isinstance(version, int) and version > newest:
        raise InputError(f"format_version {version} is newer than this msmcanprog reads ({newest}). Upgrade it.")
