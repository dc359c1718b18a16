"""Simulates the people of a trial under `trial_counts.toml`, and counts them as a paper would. It uses only NumPy."""

import numpy as np
import pandas as pd

ORIGIN, ONSET, SYMPTOMS, SENSITIVITY = 40, 0.003, 0.3, 0.75
SCREENS, LAST_AGE, YEARLY_LOSS = (55, 57, 59), 62, 0.04


def _cohort(people: int, screens: tuple[int, ...], random: np.random.Generator) -> list[dict[str, object]]:
    onset = ORIGIN + random.exponential(1 / ONSET, people)
    symptoms = onset + random.exponential(1 / SYMPTOMS, people)
    lost = SCREENS[0] + random.exponential(1 / YEARLY_LOSS, people)
    found, rows = np.zeros(people, bool), []
    for age in range(SCREENS[0], LAST_AGE):
        followed = ~found & (symptoms > age) & (lost > age)
        if age in screens:
            now = followed & (onset < age) & (random.random(people) < SENSITIVITY)
            rows.append({"event": "screen", "age": age, "cancers": now.sum(), "people": followed.sum()})
            found, followed = found | now, followed & ~now
        end = np.minimum(lost, age + 1)[followed]
        cancers, years = (symptoms[followed] < end).sum(), (np.minimum(end, symptoms[followed]) - age).sum()
        rows.append(
            {"event": "interval", "age": age, "until": age + 1, "cancers": cancers, "person_years": round(years)}
        )
    return rows


def printed_counts(seed: int, people: int = 10_000) -> pd.DataFrame:
    """The table of a trial with so many women, and as many men, in each arm."""
    random = np.random.default_rng(seed)
    rows = [
        row | {"cohort": arm, "male": male}
        for arm, screens in (("invited", SCREENS), ("control", ()))
        for male in (0, 1)
        for row in _cohort(people, screens, random)
    ]
    columns = ["cohort", "male", "event", "age", "until", "cancers", "people", "person_years"]
    return pd.DataFrame(rows, columns=columns).convert_dtypes()
