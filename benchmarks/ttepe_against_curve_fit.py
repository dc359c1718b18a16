"""The 6,000 fits of TTEPE's Table 2: batched, against a loop over SciPy's curve_fit with a vectorised model."""

import time

import numpy as np
from common import median_seconds
from scipy.optimize import curve_fit

from msmcanprog import ttepe

random = np.random.default_rng(0)
tables = [ttepe.generate(prevalence=(0.01, t), pressure=(0.25, 0.1 - t), seed=None) for t in np.linspace(0.1, 0, 6)]
counts = np.concatenate([random.binomial(500_000, table["diagnoses"] / 500_000, (1000, 220)) for table in tables])
BORN = np.arange(-19, 1)[:, None]
YEARS = BORN + np.arange(3, 11) - 10


def model(early, level, trend, pressure, pressure_trend):
    chance = pressure * np.exp(pressure_trend * YEARS)
    waiting = np.cumprod(1 - chance, axis=1) / (1 - chance)
    return ((level * np.exp(trend * BORN) - early) * waiting * chance).ravel()


def looped():
    fits = []
    for rates in counts.reshape(-1, 20, 11) / 500_000:
        start = [1.5 * rates.sum(axis=1).max(), 0, 0.2, 0]
        fits.append(curve_fit(model, rates[:, :3].sum(axis=1, keepdims=True), rates[:, 3:].ravel(), start)[0])
    return np.array(fits)


def batched():
    return ttepe.fit_many(tables[2], counts, eligible_from=3, method="least_squares")


began = time.perf_counter()
ours = batched()
first = time.perf_counter() - began
apart = np.abs(ours["estimate"] - looped().ravel()) / ours["se"]
seconds, baseline = median_seconds(batched, 3), median_seconds(looped, 3)
print(f"batched: {seconds:.2f} s ({first:.1f} s at first); curve_fit: {baseline:.1f} s; {baseline / seconds:.1f} times")
print(f"the estimates differ by at most {apart.max():.1g} standard errors")
