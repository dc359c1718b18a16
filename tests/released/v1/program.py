"""A user's program, written against release 0.1.0. It reads the files beside it, and must never need a change."""

from pathlib import Path

import jax
import pandas as pd

import msmcanprog as mcp

FOLDER = Path(__file__).parent
PRESETS = ("four_state", "six_state", "indolent", "lesions", "prostate")
MODELS = ("screening.toml", "screening.json", "survival.toml", "formulas.toml", *(f"preset_{p}.toml" for p in PRESETS))
FITS = ("fit_formulas.json", "fit_survival.json", "fit_bootstrap.json", "fit_mode.json")
COMMANDS = (
    "check survival.toml visits.csv",
    "loglik fit_survival.json visits.csv",
    "fit survival.toml visits.csv --bootstrap 3 --no-report",
    "predict fit_survival.json --start alive --from 0 --to 5 --set x=2",
    "simulate fit_mode.json scenario.toml --exact --draws 4 --no-report",
    "simulate screening.toml scenario.toml --no-report",
    "trial screening.toml scenario.toml --replicates 2",
    "outcomes fit_mode.json targets.csv",
    "calibrate natural.toml targets.csv priors.toml --method mode --draws 30 --chains 2 --no-report",
    "ttepe diagnoses.csv --eligible-from 2 --no-report",
    "demo --no-report",
)
INPUTS = {"rate": {"uniform": [0.25, 0.75]}, "years": {"uniform": [1, 3]}}
DRAWS = 20
REPLICATES = 8


def by_row(table, keys, columns):
    """Some columns of a table, by the values that name each row."""
    return {" / ".join(str(row[key]) for key in keys): [row[c] for c in columns] for row in table.to_dict("records")}


def model_content(name):
    return mcp.Model.from_file(FOLDER / name).to_dict()


def fit_summary(name):
    return by_row(mcp.Fit.load(FOLDER / name).summary(), ["parameter"], ["estimate", "se", "lower", "upper"])


def priors_content():
    return mcp.Priors.from_file(FOLDER / "priors.toml").to_dict()


def logliks_with_formulas(people=None):
    """Each person's log-likelihood. Given only the first few `people`, it shows that nothing is learnt afresh."""
    fit, visits = mcp.Fit.load(FOLDER / "fit_formulas.json"), pd.read_csv(FOLDER / "visits.csv")
    if people is not None:
        visits = visits[visits["id"] < people]
    with jax.enable_x64(True):
        return mcp.log_likelihood(fit, visits).per_person(fit.parameters).tolist()


def outcomes(model, scenario, exact):
    result = mcp.simulate(FOLDER / model, FOLDER / scenario, exact=exact, seed=1)
    return by_row(result.summary(), ["strategy", "outcome"], ["estimate", "se"])


def predicted(name):
    table = mcp.predict(FOLDER / name, {"x": 2}).probabilities(5, start="alive", since=0)
    return by_row(table, ["state"], ["estimate", "lower", "upper"])


def calibrated_targets():
    table = mcp.target_outcomes(FOLDER / "fit_mode.json", FOLDER / "targets.csv")
    return by_row(table, ["outcome"], ["estimate", "lower", "upper"])


def ttepe_with_every_option():
    """`ttepe.fit` takes its options as keywords that its signature does not show. These are their defaults."""
    result = mcp.ttepe.fit(
        FOLDER / "diagnoses.csv",
        eligible_from=2,
        eligibility=None,
        prevalence="exponential",
        pressure="exponential",
        knots=4,
        pressure_by_age=False,
        criteria={},
        strata=None,
        shared=(),
        method=None,
        overdispersion=True,
        equal_variance=False,
        per=None,
    )
    return by_row(result.summary(), ["parameter"], ["estimate", "se"])


def propagated(checkpoint, on_call):
    def expected_events(values):
        on_call()
        return values["rate"] * values["years"]

    analysis = mcp.uncertainty.propagate(
        expected_events, INPUTS, draws=DRAWS, seed=3, checkpoint=checkpoint, workers=1, progress=False
    )
    return analysis.outputs["value"].tolist()


def bootstrapped(checkpoint, replicates=REPLICATES):
    """From the saved fit, since a fresh one's last digits depend on the machine."""
    fit = mcp.Fit.load(FOLDER / "fit_survival.json")
    return mcp.bootstrap(fit, FOLDER / "visits.csv", replicates=replicates, seed=3, checkpoint=checkpoint)


# Each of these gives the same numbers in every release.
RESULTS = {
    "priors": priors_content,
    "exact outcomes of the TOML model": lambda: outcomes("screening.toml", "scenario.toml", exact=True),
    "exact outcomes of the JSON model": lambda: outcomes("screening.json", "scenario.toml", exact=True),
    "predictions of a fit": lambda: predicted("fit_survival.json"),
    "predictions of a bootstrap": lambda: predicted("fit_bootstrap.json"),
    "targets of a calibration": calibrated_targets,
    "ttepe": ttepe_with_every_option,
}


def simulated_lesions():
    return outcomes("preset_lesions.toml", "scenario_lesions.toml", exact=False)
