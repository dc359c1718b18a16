"""For each of the ten strategies of Pi et al. (2025): the most life years from no more colonoscopies than it uses.

The search chooses the test, the ages and the interval. It takes about ten minutes.
"""

import tomllib
import warnings
from pathlib import Path

import msmcanprog as mcp

warnings.filterwarnings("ignore", ".*within the lead time")  # The published model is kept as it is.
model = mcp.preset("lesions")
scenario = tomllib.loads((Path(__file__).parents[1] / "data_synthetic" / "lesions_screening.toml").read_text())
published = mcp.simulate(model, scenario).summary().pivot(index="strategy", columns="outcome", values="estimate")

for name, strategy in scenario["strategies"].items():
    if not strategy:
        continue
    colonoscopies, life_years = published.loc[name, ["tests.colonoscopy", "life_years_gained"]]
    wanted = {"maximize": "life_years_gained", "at_most": {"tests.colonoscopy": colonoscopies}, "ages": [45, 80]}
    found = mcp.search(model, scenario | {"search": wanted | {"current": name, "size": 50_000}}, progress=False)
    gain = found.gains().query("strategy == 'best' and baseline == @name").set_index("outcome")
    print(
        f"{name}: {life_years:.0f} life years from {colonoscopies:.0f} colonoscopies per 1,000. "
        f"The best has {gain['estimate']['life_years_gained']:+.0f} (SE {gain['se']['life_years_gained']:.0f}) "
        f"and {gain['estimate']['tests.colonoscopy']:+.0f}: {found.schedules()['schedule'][0]}.",
        flush=True,
    )
