"""The table [trial] of a scenario."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from msmcanprog.model.schema import Positive, Probability, Section, add_up_to_one
from msmcanprog.simulation.scenario.fields import Count, NonNegative


class Trial(Section):
    """The table [trial]: the design of a randomised trial whose arms are strategies."""

    arms: Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    control: str | None = None
    recruitment: NonNegative = 0.0
    duration: Positive | None = None
    loss_rate: NonNegative = 0.0
    contamination: dict[str, dict[str, Probability]] = Field(default_factory=dict)
    clusters: Count | None = None
    cluster_size: Count | None = None
    cluster_size_cv: Annotated[NonNegative, Field(le=3)] = 0.0
    cluster_cv: Annotated[NonNegative, Field(le=1)] = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        add_up_to_one("arms", self.arms)
        if self.recruitment >= (self.duration or math.inf):
            raise ValueError("'duration' must be longer than 'recruitment': both count from the start of the trial.")
        for arm, shares in self.contamination.items():
            if sum(shares.values()) > 1:
                raise ValueError(f"the shares in 'contamination.{arm}' add up to more than 1.")
        if self.clusters and self.cluster_size:
            raise ValueError("give 'clusters' or 'cluster_size', not both: with cohort.size, each implies the other.")
        if not (self.clusters or self.cluster_size):
            if self.cluster_cv or self.cluster_size_cv:
                raise ValueError("a variation between clusters needs clusters. Add 'clusters' or 'cluster_size'.")
        elif "cluster_cv" not in self.model_fields_set:
            raise ValueError(
                "add 'cluster_cv', the coefficient of variation of the cancer's risk between clusters, such as 0.2. "
                "The power depends on it, so it has no default."
            )
        return self
