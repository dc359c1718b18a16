"""Wrote the data, saved files and records in this folder, with release 0.1.0 (commit e9e2f31). See README.md."""

import itertools
import json
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import run
from released import interface
from released.v1 import program
from released.v1.program import FOLDER

import msmcanprog as mcp

# The release's source marks these as not public. The attributes of Priors are the working scale of the samplers.
NOT_PUBLIC = {
    "Model": "blamed caveats encodings space spec",
    "HazardFamily": "scales_itself",
    "Priors": "centre high log_density low natural path quantiles scores spread working",
}


def write_tables():
    ages = np.arange(40, 111)
    life = pd.DataFrame({"age": ages, "qx": (1 - np.exp(-np.exp(-10.2 + 0.092 * ages))).round(5)})
    life.to_csv(FOLDER / "life_table.csv", index=False)

    random, size = np.random.default_rng(1), 200
    people = pd.DataFrame({name: random.uniform(1, 9, size).round(1) for name in ("x", "y", "z", "dose", "psa level")})
    people = people.assign(id=range(size), arm=random.choice(["control", "screen"], size))
    people = people.assign(grade=random.integers(1, 4, size), site=random.integers(1, 4, size))
    people = people.assign(people=np.where(people["y"] > 6, 3, 1))
    death = random.exponential(6 * np.exp(-0.1 * people["x"])).round(2) + 0.01
    ends = people.assign(age=np.minimum(death, 8).round(2), state=np.where(death < 8, random.integers(2, 4, size), 1))
    visits = pd.concat([people.assign(age=0.0, state=1), ends]).sort_values(["id", "age"])
    visits.to_csv(FOLDER / "visits.csv", index=False)

    cells = []
    for year in range(2000, 2008):
        undiagnosed = 0.01 * np.exp(0.03 * (year - 2000))
        for age in range(8):
            found = undiagnosed * min(age / 2, 1) * 0.2 * np.exp(0.05 * (year + age - 2007))
            undiagnosed -= found
            cells.append((year, age, random.binomial(100_000, found), 100_000))
    columns = ["birth_year", "age", "diagnoses", "population"]
    pd.DataFrame(cells, columns=columns).to_csv(FOLDER / "diagnoses.csv", index=False)


def write_models_and_fits():
    for name in program.PRESETS:
        (FOLDER / f"preset_{name}.toml").write_text(run("preset", name).stdout)
    mcp.Model.from_file(FOLDER / "screening.toml").save(FOLDER / "screening.json")
    for name in ("formulas", "survival"):
        mcp.fit(FOLDER / f"{name}.toml", FOLDER / "visits.csv").save(FOLDER / f"fit_{name}.json")
    program.bootstrapped(None).save(FOLDER / "fit_bootstrap.json")
    inputs = [FOLDER / name for name in ("natural.toml", "targets.csv", "priors.toml")]
    mcp.calibrate(*inputs, method="mode", draws=30, chains=2).save(FOLDER / "fit_mode.json")


def write_checkpoints():
    for path in FOLDER.glob("*.npz"):
        path.unlink()
    calls = itertools.count()

    def interrupt_half_way():
        if next(calls) > program.DRAWS // 2:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        program.propagated(FOLDER / "checkpoint_propagate.npz", interrupt_half_way)
    program.bootstrapped(FOLDER / "checkpoint_bootstrap.npz", program.REPLICATES // 2)


def write_records():
    private = {f"{cls}.{name}" for cls, names in NOT_PUBLIC.items() for name in names.split()}
    python = {name: entry for name, entry in interface.python_interface().items() if name not in private}
    outputs = {}
    for command in program.COMMANDS:
        with tempfile.TemporaryDirectory() as out:
            outputs[command] = interface.output_of(command, FOLDER, Path(out))
    write_json("interface.json", {"python": python, "commands": interface.command_interface(), "outputs": outputs})
    others = {
        "logliks with formulas": program.logliks_with_formulas()[:10],
        "lesions": program.simulated_lesions(),
        "propagated": program.propagated(None, lambda: None),
    }
    values = {
        "models": {name: program.model_content(name) for name in program.MODELS},
        "fits": {name: program.fit_summary(name) for name in program.FITS},
        "results": {name: compute() for name, compute in program.RESULTS.items()},
        "others": others,
    }
    write_json("values.json", values)


def write_json(name, sections):
    """One entry to a line, which keeps the file small and easy to search."""
    parts = []
    for section, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items())
        parts.append(f" {json.dumps(section)}: {{\n{lines}\n }}")
    (FOLDER / name).write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    if Path(mcp.__file__).is_relative_to(FOLDER.parents[2]):
        raise SystemExit("These files must come from the release, not from this checkout. See README.md.")
    write_tables()
    write_models_and_fits()
    write_checkpoints()
    write_records()
