"""Every update of a forest that needs only its cells, in one call from Python."""

import numpy as np

from pymc_cloglog.trees.forest import Forest, n_trees
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior, leaf_prior
from pymc_cloglog.trees.prior.rules import forest_sums
from pymc_cloglog.trees.prior.scale import update_sigma
from pymc_cloglog.trees.prior.widths import draw_width_chances
from pymc_cloglog.trees.sampler.backfit import backfit
from pymc_cloglog.trees.sampler.cells import Cells
from pymc_cloglog.trees.sampler.shifts import trade_levels
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells
from pymc_cloglog.trees.sampler.subsets import redraw_subsets


@kernel
def run_sweeps(
    rng: np.random.Generator,
    grid: Grid,
    forest: Forest,
    uses: np.ndarray,
    counted: np.ndarray,
    cells: Cells,
    soft: SoftCells | None,
    gain: np.ndarray,
    leaves: LeafPrior,
    sigma: float,
    median: float,
    times: int,
    backfits: bool,
) -> tuple[float, int, int]:
    """Return the new ``sigma``, and the numbers of proposals accepted and made.

    ``leaves`` gives only their kind, since ``sigma`` moves.
    ``median`` is that of the prior on ``sigma``, or 0 if the forest does not learn it.
    ``backfits`` is False if the caller has visited the trees by itself.
    """
    normal, accepted, proposed = leaves.normal, 0, 0
    for _ in range(times):
        leaves = leaf_prior(normal, sigma, n_trees(forest), leaves.sign)
        if soft is not None:
            draw_width_chances(rng, grid, forest)
        if backfits:
            tally = backfit(rng, grid, leaves, forest, uses, counted, cells, soft)
            accepted, proposed = accepted + tally[0], proposed + tally[1]
        if forest.subsets.size:
            redraw_subsets(rng, grid, leaves, forest, counted, cells, soft, gain)
        if median:
            trade_levels(rng, forest, leaves)
            sums = forest_sums(forest, normal)
            sigma = update_sigma(rng, sigma, median, normal, sums, n_trees(forest))
    return sigma, accepted, proposed
