"""The six-state model with biennial screening, as a process for MISCore. simulate_against_miscore.py runs it.

It reads its task as JSON on standard input, and writes its seconds and its outcomes as JSON. It does not import
msmcanprog, so that it can run in an environment of its own.
"""

import json
import math
import sys
import time
from importlib.metadata import version

import numpy as np
from miscore import Model, Process, Universe

ORIGIN, HORIZON = 40.0, 120.0


class SixStates(Process):
    """Every random number is drawn beforehand in NumPy, so a person has the same luck in both universes."""

    name = "six_states"
    event_tags = ["screens", "screen_detected", "clinical_cancers", "cancer_deaths", "other_deaths"]  # noqa: RUF012
    duration_tags = ["life"]  # noqa: RUF012

    def __init__(self, values, ages):
        self.values, self.ages = values, ages
        self.callbacks = {
            "__start__": self.begin,
            "onset": self.onset,
            "symptoms": self.symptoms,
            "__end__": self.end,
        }

    def gompertz(self, name, since, amount, library=math):
        level, slope = self.values[f"{name}.intercept"], self.values[f"{name}.slope"]
        return library.log(math.exp(slope * since) + slope * amount / math.exp(level)) / slope

    def properties_tmp(self, rng, n, properties, properties_tmp):
        values = self.values
        rate = np.exp(values["onset.intercept"] + values["onset.prs"] * rng.normal(size=n))
        amounts = ("symptoms", "death_after_symptoms", "death_after_screening")
        return {
            "onset": ORIGIN + (rng.exponential(size=n) / rate) ** (1 / values["onset.shape"]),
            "other_death": self.gompertz("mortality", ORIGIN, rng.exponential(size=n), np).clip(max=HORIZON),
            "test": rng.random((n, len(self.ages))),
            **{name: rng.exponential(size=n) for name in amounts},
        }

    def due(self, person, hazard):
        return self.gompertz(hazard, person.age, person.properties_tmp(hazard))

    def begin(self, person):
        person.memory["state"] = "healthy"
        person.add_to_queue_age(person.properties_tmp("onset"), "onset")
        person.add_to_queue_age(person.properties_tmp("other_death"), "other_deaths", terminate=True)

    def onset(self, person):
        person.memory["state"] = "preclinical"
        person.add_to_queue_age(self.due(person, "symptoms"), "symptoms")

    def diagnose(self, person, route, hazard):
        person.memory["state"] = route
        person.log_event(route)
        person.add_to_queue_age(self.due(person, hazard), "cancer_deaths", terminate=True)

    def symptoms(self, person):
        if person.memory["state"] == "preclinical":
            self.diagnose(person, "clinical_cancers", "death_after_symptoms")

    def end(self, person, **_):
        person.log_duration("life", 0.0, person.age)


class Biennial(Process):
    name = "biennial"

    def __init__(self, disease):
        self.disease, self.ages = disease, disease.ages
        intercept, slope = disease.values["missed.intercept"], disease.values["missed.age"]
        self.sensitivity = [1 / (1 + math.exp(intercept + slope * age)) for age in self.ages]
        self.callbacks = {"__start__": self.begin, "screen": self.screen}

    def begin(self, person):
        person.memory["round"] = 0
        person.add_to_queue_age(self.ages[0], "screen")

    def screen(self, person):
        state, number = person.memory["state"], person.memory["round"]
        if state == "clinical_cancers":
            return
        person.log_event("screens")
        if state == "preclinical" and person.properties_tmp("test")[number] < self.sensitivity[number]:
            self.disease.diagnose(person, "screen_detected", "death_after_screening")
        elif number + 1 < len(self.ages):
            person.memory["round"] = number + 1
            person.add_to_queue_age(self.ages[number + 1], "screen")


def outcomes(result, size):
    """Per 1,000 people, but for the share overdiagnosed, which is the excess of diagnoses over the screen-detected."""
    events, years = (
        table.groupby(["universe", "tag"], observed=True)["number"].sum() * 1000 / size
        for table in (result.events, result.durations)
    )
    none, screened = events["none"], events["biennial"]
    return {
        **{name: screened[name] for name in SixStates.event_tags},
        "overdiagnosis": 1 - (none["clinical_cancers"] - screened["clinical_cancers"]) / screened["screen_detected"],
        "cancer_deaths_averted": none["cancer_deaths"] - screened["cancer_deaths"],
        "life_years_gained": years["biennial", "life"] - years["none", "life"],
    }


if __name__ == "__main__":
    task = json.load(sys.stdin)
    disease = SixStates(task["parameters"], task["ages"])
    model = Model([Universe("none", [disease]), Universe("biennial", [disease, Biennial(disease)])])
    model.run(1000, seed=0)
    began = time.perf_counter()
    result = model.run(task["size"], cores=task["cores"], seed=1)
    seconds = time.perf_counter() - began
    print(json.dumps({"version": version("miscore-sim"), "seconds": seconds, **outcomes(result, task["size"])}))
