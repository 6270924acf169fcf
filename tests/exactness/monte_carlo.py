"""Run a step without ``pm.sample``, and judge its draws by their own Monte Carlo error."""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_cloglog as pc

INTERPRETED = {"mode": "FAST_COMPILE"}
# The chance that an exact sampler fails one comparison, however many means it holds.
FALSE_ALARM = 1e-4
BATCHES = 50


class Biased(AssertionError):
    """Draws are further from the truth than chance explains."""


def start(model):
    """Return the model's initial point, without the compiling that PyMC's own method does."""
    rvs = model.free_RVs
    point = pm.initial_point.make_initial_point_expression(
        free_rvs=rvs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    values = pm.draw(point, **INTERPRETED)
    return {model.rvs_to_values[rv].name: value for rv, value in zip(rvs, values, strict=True)}


def gibbs(model, sweeps):
    """Return the Gibbs step that suits the model, with its graphs interpreted."""
    options = {"model": model, "initial_point": start(model), "compile_kwargs": INTERPRETED}
    if any("_trees" in rv.name for rv in model.free_RVs):
        return pc.BARTGibbs(sweeps=sweeps, **options)
    return pc.TruncatedExponentialGibbs(**options)


def run_chain(model, draws, sweeps=1, burn=50, seed=0):
    """Return the points of a chain of the Gibbs step alone."""
    step, points = gibbs(model, sweeps), [start(model)]
    step.setup_chain(np.random.default_rng(seed), 0, 0)
    for _ in range(burn + draws):
        points.append(step.step(points[-1])[0])
    return points[-draws:]


def evaluator(model, expressions):
    """Return a function from a point to the values of a dict of expressions."""
    outputs = model.replace_rvs_by_values(list(expressions.values()))
    inputs = model.value_vars
    function = pm.compile(inputs, outputs, on_unused_input="ignore", **INTERPRETED)
    return lambda point: dict(
        zip(expressions, function(*(point[value.name] for value in inputs)), strict=True)
    )


def stack(records):
    """Turn a list of dicts into a dict of arrays, with the draws on the first axis."""
    return {name: np.array([record[name] for record in records]) for name in records[0]}


def with_squares(draws):
    return draws | {f"{name} squared": values**2 for name, values in draws.items()}


def mean_and_error(draws):
    """Return the mean and its standard error, from batch means, which allow for autocorrelation."""
    batches = np.array([batch.mean(axis=0) for batch in np.array_split(draws, BATCHES)])
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)


def assert_means(draws, expected, their_errors=None):
    """Assert that each entry of ``draws`` has its ``expected`` mean, and is not constant.

    ``their_errors`` holds the standard errors of the expected means, if those are estimates too.
    """
    scores = {}
    for name, values in draws.items():
        mean, error = mean_and_error(np.asarray(values, float))
        error = np.hypot(error, their_errors[name] if their_errors else 0)
        assert np.all(error > 0), f"{name} never moves"
        scores[name] = np.ravel((mean - expected[name]) / error)
    limit = stats.t.isf(FALSE_ALARM / (2 * sum(map(len, scores.values()))), BATCHES - 1)
    far = {name: z.round(1).tolist() for name, z in scores.items() if not np.all(abs(z) < limit)}
    if far:
        raise Biased(f"More than {limit:.1f} standard errors from the truth: {far}")


def assert_same_means(draws, others):
    summaries = {name: mean_and_error(values) for name, values in others.items()}
    means, errors = ({name: pair[i] for name, pair in summaries.items()} for i in (0, 1))
    assert_means(draws, means, errors)
