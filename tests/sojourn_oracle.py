"""A screening model with any distribution of the sojourn, and its likelihood by SciPy's adaptive quadrature.

It shares no code with the package.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from helpers import visits
from scipy import integrate, special

import msmcanprog as mcp

NEGATIVE, POSITIVE, SYMPTOMS, OTHER_DEATH, CANCER_DEATH, UNDIAGNOSED, ALIVE = 1, 2, 3, 4, 5, 99, 98


@dataclass(frozen=True)
class Wait:
    """A wait of about `scale`, in one of the package's families."""

    family: str
    shape: float
    scale: float

    def survival(self, t):
        x = max(t, 1e-300) / self.scale
        if self.family == "weibull":
            return np.exp(-(x**self.shape))
        if self.family == "gamma":
            return special.gammaincc(self.shape, x)
        if self.family == "phases":
            return special.gammaincc(self.shape, self.shape * x)
        if self.family == "loglogistic":
            return 1 / (1 + x**self.shape)
        if self.family == "lognormal":
            return special.ndtr(-np.log(x) * self.shape)
        return np.exp(-(min(t, 2.0) + self.shape * max(t - 2.0, 0.0)) / self.scale)

    def density(self, t):
        x, k = max(t, 1e-300) / self.scale, self.shape
        if self.family == "weibull":
            return k * x ** (k - 1) * np.exp(-(x**k)) / self.scale
        if self.family in ("gamma", "phases"):
            speed = k if self.family == "phases" else 1
            return speed * (speed * x) ** (k - 1) * np.exp(-speed * x) / special.gamma(k) / self.scale
        if self.family == "loglogistic":
            return k * x ** (k - 1) / (1 + x**k) ** 2 / self.scale
        if self.family == "lognormal":
            return k * np.exp(-((k * np.log(x)) ** 2) / 2) / np.sqrt(2 * np.pi) / x / self.scale
        return self.survival(t) * (k if t > 2 else 1) / self.scale

    @property
    def keys(self):
        if self.family == "phases":
            return {"phases": int(self.shape)}
        return {"hazard": self.family, "clock": "state"} | ({"breaks": [2]} if self.family == "piecewise" else {})

    @property
    def values(self):
        own = {"lognormal": {"sd": 1 / self.shape}, "piecewise": {"piece2": np.log(self.shape)}, "phases": {}}
        rate = self.scale ** -(self.shape if self.family == "weibull" else 1)
        return {"rate": rate} | own.get(self.family, {"shape": self.shape})


def quad(function, start, end, cuts=()):
    edges = sorted({start, end, *(cut for cut in cuts if start < cut < end)})
    return sum(integrate.quad(function, a, b, epsabs=0, epsrel=1e-8, full_output=1)[0] for a, b in pairwise(edges))


@dataclass(frozen=True)
class Screening:
    """Everyone is healthy at 40. Without a `benefit`, survival after a positive screen runs from that screen."""

    sojourn: Wait
    after_symptoms: Wait = Wait("weibull", 0.7, 20.0)
    after_screen: Wait = Wait("weibull", 1.5, 30.0)
    missed: float = 0.2
    indolent: float = 0.0
    benefit: float | None = None
    mortality: float = 0.02
    onset: dict = field(default_factory=lambda: {"rate": 2e-4, "shape": 2.2, "prs": 0.4})

    def model(self):
        hidden = ["preclinical", "indolent"] if self.indolent else ["preclinical"]
        tables = {
            "states": {"healthy": 1, **dict.fromkeys(hidden, 2), "screen_detected": 2, "clinical": 3},
            "transitions": {
                "onset": {"from": "healthy", "to": hidden, "hazard": "weibull", "origin": 40, "covariates": "prs"},
                "symptoms": {"from": "preclinical", "to": "clinical", **self.sojourn.keys},
                "mortality": {"from": ["healthy", *hidden, "screen_detected", "clinical"], "to": "other_death"},
                "after_symptoms": {"from": "clinical", "to": "cancer_death", **self.after_symptoms.keys},
            },
            "misclassification": {"missed": {"true": hidden, "observed": "healthy"}},
            "observation": {
                "exact": ["clinical", "other_death", "cancer_death"],
                "censored": {UNDIAGNOSED: ["healthy", *hidden]},
                "detected": dict.fromkeys(hidden, "screen_detected"),
            },
            "entry": {"state": "healthy", "at": 40, "given": ["healthy", *hidden]},
            "population": {"prs": {"normal": [0, 1]}},
            "parameters": {
                "onset": self.onset | ({"indolent.probability": self.indolent} if self.indolent else {}),
                "symptoms": self.sojourn.values,
                "mortality.rate": self.mortality,
                "after_symptoms": self.after_symptoms.values,
                "missed.probability": self.missed,
            },
        }
        tables["states"] |= {"other_death": 4, "cancer_death": 5}
        if self.benefit is None:
            death = {"from": "screen_detected", "to": "cancer_death", **self.after_screen.keys}
            tables["transitions"]["after_screen"] = death
            tables["parameters"]["after_screen"] = self.after_screen.values
        else:
            tables["lead_time"] = {"benefit": "hazard_ratio"}
            tables["parameters"]["screen_detected.hazard_ratio"] = self.benefit
        return mcp.Model(**tables)

    def healthy(self, age, prs):
        return np.exp(-self.onset["rate"] * np.exp(self.onset["prs"] * prs) * (age - 40) ** self.onset["shape"])

    def onset_density(self, age, prs):
        rate, shape = self.onset["rate"] * np.exp(self.onset["prs"] * prs), self.onset["shape"]
        return rate * shape * (age - 40) ** (shape - 1) * self.healthy(age, prs)

    def silent(self, wait):
        return self.indolent + (1 - self.indolent) * self.sojourn.survival(wait)

    def over_onset(self, rows, until, then, since=40.0):
        """The integral over onsets before `until`, of the chance of the negative screens times `then(onset)`."""
        negatives, prs = [age for age, code, _ in rows if code == NEGATIVE], rows[0][2]

        def integrand(onset):
            return self.onset_density(onset, prs) * self.missed ** sum(age > onset for age in negatives) * then(onset)

        return quad(integrand, since, until, [age - back for age, _, _ in rows for back in (0, 2)])

    def after_detection(self, onset, found, end, died):
        """The chance of the stay until the positive screen, and of all that followed it."""
        if self.benefit is None:
            return self.silent(found - onset) * (self.after_screen.density if died else self.after_screen.survival)(
                end - found
            )

        def through(symptoms):
            alive = self.after_symptoms.survival(end - symptoms)
            hazard = self.benefit * self.after_symptoms.density(end - symptoms) / alive
            return self.sojourn.density(symptoms - onset) * alive**self.benefit * (hazard if died else 1)

        return (1 - self.indolent) * quad(through, found, end) + (0 if died else self.silent(end - onset))

    def loglik(self, rows):
        """For one person's rows of (age, code, prs)."""
        (entry, _, prs), (end, last, _) = rows[0], rows[-1]
        found, code = next(((age, code) for age, code, _ in rows if code in (POSITIVE, SYMPTOMS)), (None, None))
        died = last == CANCER_DEATH
        if code == POSITIVE:
            chance = self.over_onset(rows, found, lambda onset: self.after_detection(onset, found, end, died))
            chance *= 1 - self.missed
        elif code == SYMPTOMS:
            chance = (1 - self.indolent) * self.over_onset(rows, found, lambda at: self.sojourn.density(found - at))
            chance *= (self.after_symptoms.density if died else self.after_symptoms.survival)(end - found)
        else:
            chance = self.healthy(end, prs) + self.over_onset(rows, end, lambda onset: self.silent(end - onset))
        joining = self.over_onset([(entry, UNDIAGNOSED, prs)], entry, lambda onset: self.silent(entry - onset))
        others = -self.mortality * (end - entry) + (np.log(self.mortality) if last == OTHER_DEATH else 0)
        return np.log(chance / (self.healthy(entry, prs) + joining)) + others


def _with_score(prs, *rows):
    return [(age, code, prs) for age, code in rows]


HISTORIES = [
    _with_score(0.0, (55, 1), (58, 1), (61, 1), (72.5, 99)),
    _with_score(1.0, (66, 99), (81.3, 4)),
    _with_score(-0.5, (52, 1), (55, 1), (55.04, 3), (57, 5)),
    _with_score(0.3, (60, 99), (73.7, 3), (78, 3)),
    _with_score(2.0, (68, 2), (79.2, 5)),
    _with_score(0.7, (59, 1), (62, 1), (65, 2), (77, 2)),
    _with_score(-1.0, (41, 1), (44, 2), (50.1, 4)),
    _with_score(0.0, (64, 1), (69.9, 3), (70.2, 4)),
]


def table_of(histories):
    return visits(*histories, columns=("age", "state", "prs"))
