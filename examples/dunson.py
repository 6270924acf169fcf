"""Density regression on the simulation of Dunson, Pillai and Park (2007).

Given x, the outcome is Normal(x, 0.1) with probability exp(-2x), and otherwise Normal(x^4, 0.2).
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from scipy.stats import norm

import pymc_cloglog as pc

PERCENTILES = [10, 25, 50, 75, 90]
VALUES = np.linspace(-0.8, 1.6, 121)


def simulate(rows: int = 500) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random(rows)
    return x, np.where(rng.random(rows) < np.exp(-2 * x), rng.normal(x, 0.1), rng.normal(x**4, 0.2))


def true_density(x: float) -> np.ndarray:
    return np.exp(-2 * x) * norm.pdf(VALUES, x, 0.1) - np.expm1(-2 * x) * norm.pdf(
        VALUES, x**4, 0.2
    )


def true_mean(x: np.ndarray) -> np.ndarray:
    return np.exp(-2 * x) * x - np.expm1(-2 * x) * x**4


def build_model(x: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        pc.DensityRegression("y", {"x": x}, observed=y)
    return model


def plot_fit(idata: xr.DataTree, model: pm.Model, x: np.ndarray, y: np.ndarray) -> plt.Figure:
    """The densities at five percentiles of x, and the mean."""
    points, grid = np.percentile(x, PERCENTILES), np.linspace(0, 1, 101)
    densities = pc.predict_density(idata, VALUES, {"x": points}, model=model)
    means = pc.predict_mean(idata, {"x": grid}, model=model)

    figure, axes = plt.subplots(2, 3, figsize=(9, 5.2), layout="constrained")
    *density_axes, mean_axis = axes.flat
    for row, (axis, point) in enumerate(zip(density_axes, points, strict=True)):
        draw_band(axis, VALUES, densities.isel(row=row), true_density(point))
        title = f"x = {point:.2f} ({PERCENTILES[row]}th percentile)"
        axis.set(title=title, xlabel="y", ylabel="density")
    mean_axis.scatter(x, y, s=3, color="0.75")
    draw_band(mean_axis, grid, means, true_mean(grid))
    mean_axis.set(title="mean", xlabel="x", ylabel="y")
    figure.legend(*mean_axis.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def draw_band(axis: plt.Axes, at: np.ndarray, draws: xr.DataArray, truth: np.ndarray) -> None:
    low, high = draws.quantile([0.025, 0.975], ["chain", "draw"])
    axis.plot(at, draws.mean(["chain", "draw"]), label="posterior mean")
    axis.fill_between(at, low, high, alpha=0.25, label="95% band")
    axis.plot(at, truth, "k--", linewidth=1, label="truth")


def main() -> None:
    x, y = simulate()
    with build_model(x, y) as model:
        idata = pm.sample(chains=4, random_seed=1)
        print(pc.diagnose(idata))
    plot_fit(idata, model, x, y).savefig("dunson.png")
    print("Saved dunson.png")


if __name__ == "__main__":
    main()
