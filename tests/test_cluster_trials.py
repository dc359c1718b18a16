"""Cluster-randomised trials, and the size that a trial needs. examples/cluster_trials.py is the longer study."""

import numpy as np
import pytest
from helpers import SYNTHETIC, run, run_json
from hypothesis import given, settings, strategies as st
from scipy import stats

import msmcanprog as mcp
from msmcanprog.simulation.trials.clusters import _places, apportioned, relative_sizes
from msmcanprog.simulation.trials.significance import cluster_t, variation_beyond_chance
from msmcanprog.simulation.trials.size import trial_size

MODEL = mcp.Model.from_file(SYNTHETIC / "trial_lead_time.toml")
USELESS, STRONG = (MODEL.updated(parameters={"screen_detected.hazard_ratio": ratio}) for ratio in (1.0, 0.3))
CLINICAL = 3
Z_80 = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)


def design(size=1, screen=None, **keys):
    strategies = {"control": {}, "screen": screen or {"rounds": 4, "every": 3}}
    return {"cohort": {"size": size, "age": 60}, "strategies": strategies, "trial": {"duration": 18, **keys}}


def size_of(model, scenario, lives=100_000, **options):
    return trial_size(model, scenario, lives=lives, **options).iloc[0]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(4, 40), st.floats(0, 1), st.integers(500, 5000), st.integers(1, 499))
def test_blocks_fill_every_cluster_to_its_size(count, cv, people, cut):
    relative = relative_sizes(count, cv)
    assert [relative.mean(), relative.std(ddof=1)] == pytest.approx([1, cv], abs=1e-8)
    sizes = apportioned(people, relative)
    places = np.concatenate([_places(sizes, 0, cut), _places(sizes, cut, people - cut)])
    assert np.bincount(places, minlength=count).tolist() == sizes.tolist()
    assert np.abs(sizes - people * relative / count).max() < 1


def test_with_equal_sizes_the_statistic_is_students():
    events, treated = np.array([3.0, 9, 4, 12, 7, 1, 6]), np.arange(7) < 3
    expected = stats.ttest_ind(events[treated], events[~treated]).statistic
    assert cluster_t(events, np.full(7, 50), treated, 0.2) == pytest.approx(expected)


def test_the_visits_have_whole_clusters_in_each_arm():
    keys = {"clusters": 20, "cluster_size_cv": 0.5, "cluster_cv": 0.2, "arms": {"control": 0.75, "screen": 0.25}}
    visits = mcp.trial(MODEL, design(4000, **keys))
    clusters = visits.groupby("cluster").agg(size=("id", "nunique"), arms=("arm", "nunique"), arm=("arm", "first"))
    assert (clusters["arms"] == 1).all()
    assert clusters["size"].sum() == 4000
    assert clusters["arm"].value_counts().to_dict() == {"control": 15, "screen": 5}
    assert clusters["size"].std() / clusters["size"].mean() == pytest.approx(0.5, abs=0.01)


def test_the_risk_varies_as_stated_and_its_mean_is_untouched():
    sham = {"uptake": 0, "ages": [61]}
    visits = mcp.trial(MODEL, design(60_000, sham, cluster_size=200, cluster_cv=0.4))
    cancers = (visits["state"] == CLINICAL).groupby([visits["cluster"], visits["id"]]).any().groupby("cluster").sum()
    beyond_binomial = cancers.var() - cancers.mean() * (1 - cancers.mean() / 200)
    assert np.sqrt(beyond_binomial) / cancers.mean() == pytest.approx(0.4, abs=0.06)
    assert visits[["id", "age", "state"]].equals(mcp.trial(MODEL, design(60_000, sham))[["id", "age", "state"]])


def test_the_estimate_of_the_variation_recovers_a_known_one():
    random = np.random.default_rng(1)
    size = random.integers(2, 30, 100_000)
    beyond, scale = variation_beyond_chance(random.binomial(size, 0.2 * random.gamma(16, 1 / 16, len(size))), size)
    assert np.sqrt(beyond / scale) == pytest.approx(0.25, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"clusters": 6}, {"clusters": 30, "cluster_size_cv": 0.7}], ids=["few", "unequal"])
def test_with_no_effect_one_trial_in_twenty_rejects(keys):
    found = mcp.trial_power(USELESS, design(2400, cluster_cv=0.4, **keys), replicates=500).iloc[0]
    assert found["power"] == pytest.approx(0.05, abs=0.025)
    assert found["endpoint_cv"] == pytest.approx(0.4, abs=0.04)


# Everyone has a cancer that gives symptoms at once, unless a screen at entry finds it. So hazards are proportional.
PROPORTIONAL = mcp.Model(
    states={"preclinical": 1, "clinical": 2, "found": 3, "cancer_death": 4},
    transitions={
        "symptoms": {"from": "preclinical", "to": "clinical"},
        "death": {"from": "clinical", "to": "cancer_death"},
        "later_death": {"from": "found", "to": "cancer_death"},
    },
    observation={"detected": {"preclinical": "found"}},
    parameters={"symptoms.rate": 1e4, "death.rate": 0.02, "later_death.rate": 0.015},
)


@pytest.mark.slow
def test_the_size_is_schoenfelds_whatever_the_workers():
    scenario = design(screen={"rounds": 1})
    found = size_of(PROPORTIONAL, scenario, lives=400_000)
    deaths, risk = 4 * (Z_80 / np.log(0.75)) ** 2, 1 - np.mean(np.exp(-18 * np.array([0.02, 0.015])))
    assert found["lower"] < deaths / risk < found["upper"] < 1.15 * found["lower"]
    assert found["deaths"] + found["control_deaths"] == pytest.approx(risk * found["people"], rel=0.01)
    assert size_of(PROPORTIONAL, scenario, 20_000, workers=1).equals(size_of(PROPORTIONAL, scenario, 20_000))


def test_a_variation_that_cannot_be_reached_is_named():
    with pytest.warns(mcp.FitWarning, match="100% of people have the cancer"):
        mcp.trial_power(PROPORTIONAL, design(100, {"rounds": 1}, clusters=4, cluster_cv=0.2), replicates=1)


def test_the_clusters_needed_are_hayes_and_bennetts():
    found = size_of(STRONG, design(cluster_size=100, cluster_cv=0.3))
    # Their formula for proportions gives the clusters in each arm.
    risks = np.array([found["deaths"], found["control_deaths"]]) / (found["people"] / 2)
    expected = 1 + Z_80**2 * np.sum(risks * (1 - risks) / 100 + (0.3 * risks) ** 2) / np.diff(risks)[0] ** 2
    assert found["clusters"] / 2 == pytest.approx(expected, rel=0.06)
    assert found["people"] == 100 * found["clusters"]


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"cluster_size": 40, "cluster_cv": 0.3, "cluster_size_cv": 0.7}], ids=str)
def test_trials_of_that_size_have_that_power(keys):
    people = int(size_of(STRONG, design(**keys), lives=500_000)["people"])
    assert mcp.trial_power(STRONG, design(people, **keys), replicates=400)["power"][0] == pytest.approx(0.8, abs=0.05)


@pytest.mark.slow
def test_the_interval_is_as_wide_as_the_spread_between_seeds():
    runs = [size_of(STRONG, design(), lives=20_000, seed=seed) for seed in range(12)]
    stated = np.mean([np.log(run["upper"] / run["lower"]) / (2 * 1.96) for run in runs])
    assert np.std([np.log(run["people"]) for run in runs], ddof=1) == pytest.approx(stated, rel=0.5)


@pytest.mark.parametrize("keys", [{}, {"cluster_size": 100, "cluster_cv": 0.2}], ids=str)
def test_no_size_is_enough_for_useless_screening(keys):
    with pytest.warns(mcp.FitWarning, match="No size is enough.*no clear effect"):
        assert size_of(USELESS, design(**keys), lives=5000)["people"] == np.inf


def test_no_size_is_enough_with_too_few_clusters():
    with pytest.warns(mcp.FitWarning, match=r"trial\.clusters = 8.*at least \d+ clusters") as caught:
        assert size_of(STRONG, design(clusters=8, cluster_cv=0.3), lives=30_000)["people"] == np.inf
    fewest = int(str(caught[0].message).split()[-2])
    assert size_of(STRONG, design(clusters=fewest, cluster_cv=0.3), lives=30_000)["people"] < np.inf


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"clusters": 10}, "add 'cluster_cv'"),
        ({"cluster_cv": 0.2}, "needs clusters"),
        ({"clusters": 10, "cluster_size": 5, "cluster_cv": 0}, "not both"),
        ({"clusters": 3, "cluster_cv": 0}, r"trial\.clusters: with 3 clusters an arm gets 1"),
        ({"cluster_size": 5000, "cluster_cv": 0}, r"trial\.cluster_size: with 1 cluster "),
        ({"clusters": 101, "cluster_cv": 0}, "empty"),
        ({"clusters": 4, "cluster_cv": 0, "cluster_size_cv": 2}, "cannot vary so much"),
        ({"clusters": 10, "cluster_cv": 20}, "cluster_cv"),
    ],
)
def test_bad_designs_are_refused(keys, message):
    with pytest.raises(mcp.InputError, match=message):
        mcp.trial(MODEL, design(100, **keys))


def test_the_command_gives_the_size():
    files = SYNTHETIC / "trial_lead_time.toml", SYNTHETIC / "trial_design.toml"
    found = run_json("trial", *files, "--power", 0.9, "--lives", 30_000)["size"]["screen"]
    assert found["lower"] < found["estimate"] < found["upper"]
    assert run("trial", *files, "--power", 80).exit_code == 2
