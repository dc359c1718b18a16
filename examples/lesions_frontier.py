"""Figure 7 of Pi et al. (2025): life years gained against the burden of testing, for ten strategies.

The clouds show the uncertainty of the tests alone. Pass a calibrated fit.json to add that of the natural history.
Life years come out some 5% above theirs, whose code departs from their text: see docs/methods.md.
"""

import sys
from pathlib import Path

import msmcanprog as mcp

model = sys.argv[1] if len(sys.argv) > 1 else mcp.preset("lesions")
result = mcp.simulate(model, Path(__file__).parents[1] / "data_synthetic" / "lesions_screening.toml", draws=50)
print(result.frontier("extra_costs", "life_years_gained").round(2).to_string(index=False))

ax = mcp.plots.frontier(result, "extra_costs", "life_years_gained")
ax.set_xlabel("Extra burden of testing per 1,000, in colonoscopies")
ax.figure.savefig("lesions_frontier.png", dpi=130)
