"""Geweke's (2004) joint-distribution test, in independent replicates.

Draw parameters from the prior, and simulate data from them. Those parameters are then an exact draw
from the posterior given those data, and a correct step must leave them so. Therefore no function of
the parameters and the data may change on average when the step is taken.
"""

from dataclasses import replace

import numpy as np
import pymc as pm

from tests.exactness.monte_carlo import INTERPRETED, assert_means, evaluator, gibbs, stack


def prior_points(model, n):
    """Draw ``n`` points from the prior, on PyMC's transformed scale."""
    values = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        values[model.rvs_to_values[rv].name] = value
    draws = pm.draw(list(values.values()), n, random_seed=1, **INTERPRETED)
    return [dict(zip(values, map(np.array, row), strict=True)) for row in zip(*draws, strict=True)]


def assert_joint_is_kept(
    model, watched, simulate, extras=None, n=1000, sweeps=4, tune=0, ridge=None
):
    """Compare ``watched`` expressions and the log likelihood before and after a step.

    ``simulate(rng, values)`` returns new ``pm.Data``, and their log likelihood as a function of
    the watched values. ``extras(point)`` may return more values to compare.

    The step is first tuned on ``tune`` draws from the prior. If ``ridge(values)`` is given, they
    are the draws for which it is nearest to 0, so that tuning learns the direction of that ridge.
    """
    rng, step, points = np.random.default_rng(2), gibbs(model, sweeps), prior_points(model, n)
    evaluate = evaluator(model, watched)
    step.setup_chain(rng, tune, 0)
    nearest = sorted(points, key=lambda p: abs(ridge(evaluate(p)))) if ridge else points
    for point in nearest[:tune]:
        step.step(point)
    tunings = step.sampling_state.tunings
    before, after = [], []
    for point in points:
        old = evaluate(point)
        data, log_likelihood = simulate(rng, old)
        for name, values in data.items():
            model[name].set_value(np.asarray(values, model[name].dtype))
        step.setup_chain(rng, 0, 0)
        if tune:
            step.sampling_state = replace(step.sampling_state, tunings=tunings)
        moved = step.step(point)[0]
        for found, values, at in ((before, old, point), (after, evaluate(moved), moved)):
            found.append(values | (extras(at) if extras else {}))
            found[-1]["log likelihood"] = log_likelihood(values)
    assert_no_change(before, after)


def assert_no_change(before, after):
    """Assert that no value changed on average. Each argument has one dict for each replicate."""
    changes = dict(_changes(stack(before), stack(after)))
    assert_means(changes, dict.fromkeys(changes, 0))


def _changes(before, after):
    """Yield, by replicate, the change in each entry, in the entries' mean, and in their spread."""
    for name in before:
        old, new = (values[name].reshape(len(values[name]), -1) for values in (before, after))
        yield name, new - old
        if old.shape[1] > 1:
            yield f"mean of {name}", (new - old).mean(axis=1)
        if name != "log likelihood":
            center = (old + new).mean(axis=0) / 2
            spread = abs(new - center) - abs(old - center)
            yield f"spread of {name}", spread.mean(axis=1)
