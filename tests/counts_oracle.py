"""The chances of a printed table's cells, from the forward equations and from quadrature, with none of our code."""

import numpy as np
import pandas as pd
from scipy.integrate import quad, solve_ivp


def table(*rows, **covariates):
    columns = ["cohort", "event", "age", "until", "cancers", "people", "person_years"]
    return pd.DataFrame([[*row, *[None] * (7 - len(row))] for row in rows], columns=columns).assign(**covariates)


def markov_risks(cells, generator, sensitivity, origin):
    """By row: the chance of a cancer, or its yearly rate for a row with person-years.

    `generator(age, row)` has the undiagnosed states first, and then diagnosis and death. `sensitivity(row)` is by
    undiagnosed state.
    """
    risks = pd.Series(np.nan, cells.index)
    for _, cohort in cells.groupby("cohort"):
        rows = list(cohort.sort_values(["age", "event"], ascending=[True, False]).itertuples())
        alive = len(sensitivity(rows[0]))

        def follow(chances, start, end, row, alive=alive):
            """The chances of all the states, and then the time spent undiagnosed."""

            def slopes(age, y):
                return [*y[:-1] @ generator(age, row), y[:alive].sum()]

            return solve_ivp(slopes, (start, end), [*chances, 0, 0, 0], rtol=1e-11, atol=1e-15, method="DOP853").y[
                :, -1
            ]

        chances, now, before = np.eye(alive)[0], origin, rows[0]
        for row in rows:
            chances = follow(chances, now, row.age, before)[:alive]
            chances, now, before = chances / chances.sum(), row.age, row
            if row.event == "screen":
                risks[row.Index] = chances @ sensitivity(row)
                chances = chances * (1 - np.array(sensitivity(row)))
            else:
                ended = follow(chances, row.age, row.until, row)
                risks[row.Index] = ended[alive] / (1 if pd.isna(row.person_years) else ended[-1])
    return risks.to_numpy()


def sojourn_risks(cells, onset_rate, sojourn, sensitivity, origin):
    """The same for binomial cells of one cohort, with a constant rate of onset and a SciPy distribution of sojourns."""

    def missed_until(age, screens):
        """The chance of an onset by `age` that no screen has found, and that is still hidden or has given symptoms."""
        return lambda still: sum(
            (1 - sensitivity) ** sum(screen >= high for screen in screens)
            * quad(lambda s: onset_rate * np.exp(-onset_rate * (s - origin)) * still(s), low, high, epsabs=1e-14)[0]
            for low, high in zip([origin, *screens], [*screens, age], strict=True)
        )

    risks, screens = [], []
    for row in cells.itertuples():
        hidden = missed_until(row.age, screens)(lambda s, row=row: sojourn.sf(row.age - s))
        undiagnosed = hidden + np.exp(-onset_rate * (row.age - origin))
        if row.event == "screen":
            risks.append(sensitivity * hidden / undiagnosed)
            screens.append(row.age)
        else:
            between = missed_until(row.until, screens)(lambda s, r=row: sojourn.sf(r.age - s) - sojourn.sf(r.until - s))
            risks.append(between / undiagnosed)
    return np.array(risks)
