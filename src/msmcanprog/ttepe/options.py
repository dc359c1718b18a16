"""The choices that define a TTEPE analysis."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from msmcanprog.model.schema import Names, Positive, Section

Form = Literal["constant", "linear", "exponential", "quadratic", "spline", "free"]
PARTS = ("prevalence", "pressure", "eligibility", "criteria")


def _by_year(value: object) -> object:
    """One year, or a list of years, stands for changes of criteria whose factors are to be estimated."""
    return value if isinstance(value, Mapping) else dict.fromkeys(value if isinstance(value, Iterable) else [value])


class Options(Section):
    """The keywords of `fit`, which describes each."""

    eligible_from: Annotated[int, Field(ge=0)] | None = None
    eligibility: Literal["constant", "plateau", "logistic", "free"] | None = None
    prevalence: Form = "exponential"
    pressure: Form = "exponential"
    knots: Annotated[int, Field(ge=3, le=30)] = 4
    pressure_by_age: bool = False
    criteria: Annotated[dict[int, Positive | None], BeforeValidator(_by_year)] = Field(default_factory=dict)
    strata: str | None = None
    shared: Names = ()
    method: Literal["binomial", "poisson", "least_squares"] | None = None
    overdispersion: bool = True
    equal_variance: bool = False
    per: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.eligibility == "plateau" and self.eligible_from is None:
            raise ValueError("a plateau needs 'eligible_from': the age by which every case can be diagnosed.")
        if self.eligibility == "constant" and self.eligible_from:
            advice = "Leave out 'eligibility' or 'eligible_from'."
            raise ValueError(f"constant eligibility begins at the first age. {advice}")
        if self.equal_variance and self.method != "least_squares":
            raise ValueError("'equal_variance' is for least squares. Give that method too.")
        if self.shared and (not self.strata or set(self.shared) - set(PARTS)):
            raise ValueError(f"'shared' needs 'strata', and takes any of: {', '.join(PARTS)}.")
        return self

    @property
    def curve(self) -> str | None:
        """The form of an increasing eligibility. Without one, early ages are taken as observed."""
        return self.eligibility if self.eligibility in ("logistic", "free") else None
