"""Fit the table behind `loggamma_mixture`.

    python scripts/fit_normal_mixture.py pymc_cloglog/families/likelihoods/normal_mixture.txt

Each mixture is a least-squares fit to the exact log density on a grid. Nothing is random.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

# Even steps in alpha ** -0.5, to which the skewness is nearly proportional.
SHAPES = np.linspace(1.0, 1000.0**-0.5, 65) ** -2
LOGGAMMA_COMPONENTS = 10
EXPONENTIAL_COMPONENTS = 20
# Densities far below this count as zero: no normal mixture can follow either tail for ever.
DENSITY_FLOOR = 1e-7
# The jump of Exp(1) is only ever seen through a log-gamma component, which at shape 0.01 is
# about this wide in the exponential's units. The fit sees it through the same blur.
EXPONENTIAL_BLUR = 0.004
# A weak pull to the starting point keeps neighbouring shapes alike, so that they interpolate.
PULL = 1e-3

HEADER = """\
Written by scripts/fit_normal_mixture.py. One normal component per line.
Shape 0 marks the mixture for Exp(1). The others are LogGamma(shape, 1), standardised.
shape weight mean sd"""


def unpack(parameters):
    """Weights, means and standard deviations from unconstrained parameters."""
    logits, means, log_sds = parameters.reshape(3, -1)
    return special.softmax(logits), means, np.exp(log_sds)


def density_and_jacobian(parameters, grid, blur):
    """The density of the mixture plus N(0, blur ** 2), and its derivative in each parameter."""
    weights, means, sds = unpack(parameters)
    widths = np.hypot(sds, blur)
    z = (grid[:, None] - means) / widths
    terms = weights * np.exp(-(z**2) / 2) / (widths * np.sqrt(2 * np.pi))
    density = terms.sum(axis=1)
    by_logit = terms - density[:, None] * weights
    by_log_sd = terms * (z**2 - 1) * (sds / widths) ** 2
    return density, np.hstack([by_logit, terms * z / widths, by_log_sd])


def fit(start, grid, exact, blur=0.0, pull=PULL):
    """Minimise the squared error of the log density, weighted by the root of the density.

    Kullback-Leibler divergence weights by the density itself, and so neglects the tails.
    """
    target = exact + DENSITY_FLOOR
    scale = np.sqrt(np.gradient(grid) * np.sqrt(target))

    def residuals(parameters):
        density, _ = density_and_jacobian(parameters, grid, blur)
        error = np.log((density + DENSITY_FLOOR) / target)
        return np.concatenate([scale * error, pull * (parameters - start)])

    def jacobian(parameters):
        density, slopes = density_and_jacobian(parameters, grid, blur)
        slopes *= (scale / (density + DENSITY_FLOOR))[:, None]
        return np.vstack([slopes, pull * np.eye(start.size)])

    return optimize.least_squares(residuals, start, jacobian, method="lm", max_nfev=2000).x


def fit_exponential():
    """The mixture for Exp(1), started from components that widen away from the jump."""
    means = np.geomspace(EXPONENTIAL_BLUR / 2, 10, EXPONENTIAL_COMPONENTS)
    start = np.concatenate([np.log(means) - means, means, np.log(means / 4)])
    grid = EXPONENTIAL_BLUR * np.sinh(np.linspace(-8, 9.4, 700))
    exact = stats.exponnorm.pdf(grid, 1 / EXPONENTIAL_BLUR, scale=EXPONENTIAL_BLUR)
    return unpack(fit(start, grid, exact, EXPONENTIAL_BLUR))


def standardised_density(shape, grid):
    """The density of LogGamma(shape, 1), shifted and scaled to mean 0 and variance 1."""
    sd = np.sqrt(special.polygamma(1, shape))
    return sd * stats.loggamma.pdf(special.digamma(shape) + sd * grid, shape)


def fit_loggammas():
    """Yield the mixture for each of `SHAPES`, each started from the one before."""
    grid = np.linspace(-18, 8, 521)
    means = np.linspace(-6, 1.5, LOGGAMMA_COMPONENTS)
    logits = np.log(standardised_density(SHAPES[0], means))
    parameters = np.concatenate([logits, means, -0.7 - 0.2 * means])
    parameters = fit(parameters, grid, standardised_density(SHAPES[0], grid), pull=PULL / 100)
    for shape in SHAPES:
        parameters = fit(parameters, grid, standardised_density(shape, grid))
        yield unpack(parameters)


def main():
    parser = argparse.ArgumentParser(description="Fit the table behind loggamma_mixture.")
    parser.add_argument("output", type=Path, help="the text file to write")
    output = parser.parse_args().output
    mixtures = [(0.0, fit_exponential()), *zip(SHAPES, fit_loggammas(), strict=True)]
    rows = [(shape, *row) for shape, mixture in mixtures for row in zip(*mixture, strict=True)]
    np.savetxt(output, rows, fmt="%.9g", header=HEADER)


if __name__ == "__main__":
    main()
