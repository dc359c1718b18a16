"""The keys of a scenario that describe tests, surveillance, what things are worth, and what is uncertain."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from msmcanprog.model.schema import Number, Positive, Probability, Section, SomeNames

Amount = Annotated[Number, Field(ge=0)]


def _by_finding(value: Any) -> Any:
    return value if isinstance(value, dict) else {"cancer": value}


class ScreeningTest(Section):
    sensitivity: Annotated[dict[str, Probability], BeforeValidator(_by_finding)]
    """For 'lesion', 'cancer', or a preclinical state."""
    specificity: Probability = 1.0
    confirm_with: str | None = None
    confirm_examines: Literal["all", "flagged"] = "all"
    cost: Amount = 0.0
    disutility: Amount = 0.0

    @property
    def for_lesion(self) -> float:
        return self.sensitivity.get("lesion", 0.0)

    def for_cancer(self, state: str) -> float:
        return self.sensitivity[state if state in self.sensitivity else "cancer"]


class Surveillance(Section):
    test: str
    years_after_removing: Annotated[
        dict[Annotated[int, Field(ge=1)], Annotated[Positive, Field(ge=0.05)]], Field(min_length=1)
    ]
    clear_tests: Annotated[int, Field(ge=1)] = 1
    stop: Number | None = None
    uptake: Probability = 1.0


class Economics(Section):
    discount: Annotated[Amount, Field(lt=1)] = 0.0
    discount_costs: Annotated[Amount, Field(lt=1)] | None = None
    screen_cost: Amount = 0.0
    biopsy_cost: Amount = 0.0
    symptom_cost: Amount = 0.0
    entry_costs: dict[str, Amount] = Field(default_factory=dict)
    yearly_costs: dict[str, Amount] = Field(default_factory=dict)
    utilities: dict[str, Annotated[Number, Field(le=1)]] = Field(default_factory=dict)


class Recalibration(Section):
    targets: Any
    parameters: SomeNames


class Uncertain(Section):
    parameters: dict[str, Any] = Field(default_factory=dict)
    correlations: tuple[tuple[str, str, Number], ...] = ()
    size: Annotated[int, Field(ge=2)] | None = None
    recalibrate: Recalibration | None = None
