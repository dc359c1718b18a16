"""A slow likelihood that shares no code with the package.

It solves the forward equations with SciPy, and adds up every path of hidden states.
Formulas may only be sums of numeric columns.
"""

from itertools import product

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import softmax


class Oracle:
    def __init__(self, model):
        self.spec = model.to_dict()
        self.solved = {}
        self.values = self.spec["parameters"]
        self.states = list(self.spec["states"])
        self.exact = [self.states.index(state) for state in self.spec["observation"]["exact"]]

    def linear(self, prefix, formula, row):
        terms = [term.strip() for term in formula.split("+")] if formula else []
        return self.values[f"{prefix}.intercept"] + sum(self.values[f"{prefix}.{t}"] * row[t] for t in terms)

    def baseline(self, name, move, time):
        t, value = time - move["origin"], lambda key: self.values[f"{name}.{key}"]
        if move["hazard"] == "gompertz":
            return np.exp(value("slope") * t)
        if move["hazard"] == "weibull":
            return value("shape") * t ** (value("shape") - 1) if t > 0 else 0.0
        if move["hazard"] == "piecewise":
            piece = sum(t >= cut for cut in move["breaks"])
            return np.exp(value(f"piece{piece + 1}")) if piece else 1.0
        if move["hazard"] == "spline":
            knots = move["knots"]
            heights = [0, *(value(f"knot{k + 1}") for k in range(1, len(knots)))]
            curve, inside = CubicSpline(knots, heights, bc_type="natural"), np.clip(t, knots[0], knots[-1])
            return np.exp(curve(inside) + curve(inside, 1) * (t - inside))
        return 1.0

    def generator(self, time, row):
        rates = np.zeros((len(self.states),) * 2)
        for name, move in self.spec["transitions"].items():
            rate = np.exp(self.linear(name, move.get("covariates"), row)) * self.baseline(name, move, time)
            odds = [self.linear(f"{name}.{to}", move.get("share_covariates"), row) for to in move["to"][1:]]
            for source, (target, share) in product(move["from"], zip(move["to"], softmax([0, *odds]), strict=True)):
                rates[self.states.index(source), self.states.index(target)] += rate * share
        return rates - np.diag(rates.sum(axis=1))

    def probabilities(self, start, end, row, recorded=()):
        key = start, end, tuple(row.items()), tuple(recorded)
        if key not in self.solved:
            self.solved[key] = self.solve(start, end, row, recorded)
        return self.solved[key]

    def solve(self, start, end, row, recorded):
        size = len(self.states)

        def slope(time, flat):
            rates = self.generator(time, row)
            for state in recorded:
                rates[np.arange(size) != state, state] = 0
            return (flat.reshape(size, size) @ rates).ravel()

        if end == start:
            return np.eye(size)
        solution = solve_ivp(slope, (start, end), np.eye(size).ravel(), "DOP853", rtol=1e-9, atol=1e-12)
        return solution.y[:, -1].reshape(size, size)

    def emission(self, state, row, as_read):
        codes, censored = self.spec["states"], self.spec["observation"]["censored"]
        if str(int(row["state"])) in censored:
            return float(state in censored[str(int(row["state"]))])
        errors = {k: e for k, e in self.spec["misclassification"].items() if state in e["true"] and not as_read}
        chances = softmax([0, *(self.linear(k, e.get("covariates"), row) for k, e in errors.items())])
        readings = [codes[state], *(codes[error["observed"]] for error in errors.values())]
        return sum(chance for chance, code in zip(chances, readings, strict=True) if code == row["state"])

    def start(self, first):
        """The chance of each true state at the first row."""
        entry = self.spec.get("entry")
        if entry is None:
            return np.ones(len(self.states))
        chances = entry.get("probabilities")
        if chances is None:
            odds = [self.linear(f"entry.{state}", entry.get("covariates"), first) for state in entry["state"][1:]]
            chances = dict(zip(entry["state"], softmax([0, *odds]), strict=True))
        vector = np.array([chances.get(state, 0.0) for state in self.states])
        if "given" not in entry:
            return vector @ self.probabilities(entry.get("at", first["age"]), first["age"], first, self.exact)
        vector = vector @ self.probabilities(entry.get("at", first["age"]), first["age"], first)
        vector *= np.isin(self.states, entry["given"])
        return vector / vector.sum()

    def paths(self, rows):
        """Each sequence of true states at the rows, with the chance of it and of the readings."""
        codes, detected = self.spec["states"], self.spec["observation"]["detected"]
        links = []
        for before, row in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            link = self.probabilities(before["age"], row["age"], before, self.exact)
            if row["state"] in [codes[self.states[j]] for j in self.exact] and row["state"] != before["state"]:
                rates = self.generator(row["age"], before)
                link = link @ (rates - np.diag(np.diag(rates)))
            links.append(link)
        emissions = [
            [self.emission(s, row, row.get("known") or (i == 0 and "entry" not in self.spec)) for s in self.states]
            for i, row in enumerate(rows)
        ]
        start, found = self.start(rows[0]), {}
        for path in product(*(np.flatnonzero(chances) for chances in emissions)):
            chance = start[path[0]] * np.prod([emissions[i][state] for i, state in enumerate(path)])
            for i, link in enumerate(links):
                name = self.states[path[i]]
                moved = detected[name] if name in detected and rows[i]["state"] == codes[name] else name
                chance *= link[self.states.index(moved), path[i + 1]]
            found[path] = chance
        return found

    def person(self, rows):
        return np.log(sum(self.paths(rows).values()))

    def logliks(self, table):
        return np.array([self.person(rows.to_dict("records")) for _, rows in table.groupby("id", sort=False)])
