"""The `demo` command: it simulates a trial, fits a model to it, and compares screening strategies."""

import typer

import msmcanprog as mcp
from msmcanprog.cli import display
from msmcanprog.cli.options import AsJson, Out, Report, Seed
from msmcanprog.cli.runtime import NOT_CONVERGED, report_of, running, tell

_TRUTH = {
    "onset": {"intercept": -9.2, "shape": 2.3},
    "symptoms": {"intercept": -3.2, "slope": 0.02},
    "mortality": {"intercept": -10.4, "slope": 0.092},
    "death_after_symptoms": {"intercept": -6.7, "slope": 0.05},
    "screen_detected": {"hazard_ratio": 0.6},
    "missed": {"intercept": 3.6, "age": -0.075},
}
_TRIAL = {
    "cohort": {"size": 20_000, "age": [50, 70]},
    "strategies": {"control": {}, "screen": {"rounds": 4, "every": 3, "uptake": 0.85}},
    "trial": {"arms": {"control": 0.3, "screen": 0.7}, "recruitment": 5, "duration": 18},
}
_SCREENING = {
    "cohort": {"age": 50},
    "strategies": {"none": {}, "once_at_60": {"ages": [60]}, "every_2_years": {"start": 50, "stop": 70, "every": 2}},
}


def demo(seed: Seed = 0, as_json: AsJson = False, out: Out = None, report: Report = True) -> None:
    """Fit a synthetic trial, and compare screening strategies with intervals."""
    with running(out, as_json, report) as output:
        model = mcp.preset("lead_time")
        tell("Note", "simulating a synthetic trial, and fitting the model 'lead_time' to it.")
        visits = mcp.trial(model.updated(parameters=_TRUTH), _TRIAL, seed=seed)
        fit = mcp.fit(model, visits)
        if not fit.converged:
            raise typer.Exit(NOT_CONVERGED)
        if out is not None:
            fit.save(out / "fit.json")
        result = mcp.simulate(fit, _SCREENING, draws=200, seed=seed)
        content = result.to_dict()
        tables = {"visits": visits, "parameters": fit.summary(), "outcomes": result.summary()}

        def show() -> None:
            display.show_frame(fit.summary())
            print()
            display.show_simulation(content)

        output.deliver("simulation", content, tables, show, lambda: report_of(result))
