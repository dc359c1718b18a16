"""The table [trial] of a scenario."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from msmcanprog.model.schema import Positive, Probability, Section, add_up_to_one
from msmcanprog.simulation.scenario.fields import NonNegative


class Trial(Section):
    """The table [trial]: the design of a randomised trial whose arms are strategies."""

    arms: Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    control: str | None = None
    recruitment: NonNegative = 0.0
    duration: Positive | None = None
    loss_rate: NonNegative = 0.0
    contamination: dict[str, dict[str, Probability]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        add_up_to_one("arms", self.arms)
        if self.recruitment >= (self.duration or math.inf):
            raise ValueError("'duration' must be longer than 'recruitment': both count from the start of the trial.")
        for arm, shares in self.contamination.items():
            if sum(shares.values()) > 1:
                raise ValueError(f"the shares in 'contamination.{arm}' add up to more than 1.")
        return self
