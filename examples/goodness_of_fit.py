"""The test of fit on a four-state trial: the true model, and one whose onset does not rise with age.

Pass the path of other visits, and a number of replicates, to use those.
"""

import sys
from pathlib import Path

import msmcanprog as mcp

visits = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "data_synthetic" / "trial_four.csv"
replicates = int(sys.argv[2]) if len(sys.argv) > 2 else 99
true = mcp.preset("four_state")
for name, model in {"true": true, "constant onset": true.updated(transitions={"onset": {"hazard": None}})}.items():
    test = mcp.goodness_of_fit(mcp.fit(model, visits), visits, replicates=replicates)
    print(
        f"{name}: statistic {test.statistic:.1f}, p = {test.p_value:.2f}; simulated up to {test.replicates.max():.1f}"
    )
