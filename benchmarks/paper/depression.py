"""Depression in the Medical Expenditure Panel Survey: forests beside linear ordinal models."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_cloglog as pc
from benchmarks import datasets, measures, report
from benchmarks.command import Options, main
from benchmarks.samplers import SEED, Settings
from benchmarks.samplers.ours import sample_model
from benchmarks.samplers.sampling import sample_arguments

COLUMNS = ["age", "income", "edu", "marital", "sex"]
STAGES = 3


def deviance(options: Options) -> None:
    """Held-out deviance of depression scores."""
    X, y = read(options)
    settings, folds = options.settings(chains=2, draws=250), options.size(5, 2)
    labels = datasets.fold_labels(len(y), folds)
    report.note(f"{len(y):,} rows, one split into {folds} folds, {settings} per fold.")
    report.header("model", "held-out deviance", "above the forest", "standard error")
    builders = {
        "forest": forest_model,
        "linear cloglog": _cloglog_model,
        "linear probit": _probit_model,
        "non-proportional forest": partial(forest_model, stages=STAGES),
    }
    by_row, excess = {}, {}
    for name, build in builders.items():
        by_row[name] = _row_deviances(build(X, y), labels, settings)
        gaps = by_row[name] - by_row["forest"]
        excess[name] = gaps.sum()
        report.row(name, by_row[name].sum(), excess[name], len(y) * measures.standard_error(gaps))
    report.targets(
        report.at_least("forest below linear cloglog", excess["linear cloglog"], 80),
        report.at_least("forest below linear probit", excess["linear probit"], 110),
    )


def read(options: Options) -> tuple[pd.DataFrame, np.ndarray]:
    """Read the file named on the command line, with marital status and sex as categories."""
    if options.depression is None:
        raise SystemExit("Give the file with `--depression`. docs/paper.md says where it is from.")
    data = datasets.meps_depression(options.depression)
    X = pd.DataFrame(data.X, columns=COLUMNS).astype({"marital": "category", "sex": "category"})
    rows = options.size(len(X), 500)
    return X[:rows], data.y[:rows]


def forest_model(X: pd.DataFrame, y: np.ndarray, stages: int | None = None) -> pm.Model:
    """The default forest, keeping only its trees."""
    with pm.Model() as model:
        pc.Ordinal("y", pc.LogGammaBART("r", X, stages=stages, store=False), observed=y)
    return model


def _cloglog_model(X: pd.DataFrame, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        pc.Ordinal("y", _linear_predictor(X), observed=y)
    return model


def _probit_model(X: pd.DataFrame, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        cuts = pm.Normal(
            "cuts", np.arange(STAGES), 2, transform=pm.distributions.transforms.ordered
        )
        pm.OrderedProbit("y", _linear_predictor(X), cuts, compute_p=False, observed=y)
    return model


def _linear_predictor(X: pd.DataFrame):
    design = pd.get_dummies(X, drop_first=True, dtype=float)
    scaled = pm.Data("X", ((design - design.mean()) / design.std()).to_numpy())
    return scaled @ pm.Normal("slopes", shape=design.shape[1])


def _row_deviances(model: pm.Model, labels: np.ndarray, settings: Settings) -> np.ndarray:
    idata = sample_model(model, settings).idata
    result = pc.kfold(idata, labels, model=model, random_seed=SEED, **sample_arguments(settings))
    return -2 * result.elpd_i.values


if __name__ == "__main__":
    main(__doc__, [deviance])
