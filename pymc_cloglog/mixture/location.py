"""Two moves for the location forest, which can explain the same shifts as the rest of a mixture.

`draw_leaves_and_means` lets the forest trade with the components' means. `TwoStarts` chooses, in
tuning, whether the forest or the components' weights explain a shift.
"""

from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState
from scipy import linalg

from pymc_cloglog.mixture.blocks import MeansBlock
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.blocks import BoundTerm, ForestBlock, Point
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, TUNING_DRAWS, Move, Reads, State

# With more leaves, or more leaves times rows, the joint draw would cost more time or memory than
# the sweeps beside it.
_MOST_LEAVES, _MOST_SHARES = 1000, 2e7
# If the data give a leaf this many times its prior precision, as under a component of almost no
# width, rounding errors swamp the prior.
_MOST_INFORMATION = 1e10

# Each start gets a quarter of the tuning draws, up to `_MOST_DRAWS`. With under `_FEWEST_DRAWS` it
# could not be judged, so the chain starts only once.
_FEWEST_DRAWS, _MOST_DRAWS = 50, 200
_FLAT = 0.005  # While the location is kept flat, its sigma is this share of the outcome's spread.


def draw_leaves_and_means(rng: np.random.Generator, forest: ForestBlock, means: MeansBlock) -> None:
    """Draw all the location forest's leaves and the components' means together.

    Where the covariates tell which component a row is in, a step in the forest fits as well as a
    gap between two means. If the two were drawn in turn, each could move only by its sampling
    error. Given the trees' structure and the allocations, they are the coefficients of one normal
    linear model::

        outcome of a unit = shares of its row @ leaves + mean of its component + error

    This does nothing to a monotone forest, or beyond the limits at the top of this module.
    """
    sampler, term, current = forest.sampler, means.term, means.likelihood.current
    n_leaves, n_components = len(sampler.leaf_values()), means.shape[0]
    too_large = n_leaves > _MOST_LEAVES or n_leaves * term.n_rows > _MOST_SHARES
    if too_large or forest.spec.signs is not None:
        return
    # A cell is a distinct row. `shares`, as (leaves, cells), is how much of it reaches each leaf.
    shares, cell_of_row = sampler.leaf_shares()
    n_cells = shares.shape[1]
    trees = sampler.values - sampler.header.offset
    outcome = term.residual(current) + trees[term.rows] - means.center
    precision = current["sigma"].value[term.allocation] ** -2

    # Total the precisions, and the precisions times the outcomes, as (components, cells).
    index = term.allocation * n_cells + cell_of_row[term.rows]
    count, weight = (
        np.bincount(index, x, n_components * n_cells).reshape(n_components, -1)
        for x in (precision, precision * outcome)
    )

    # Draw the leaves with the means integrated out. That is cheap, because the means' part of the
    # joint precision matrix is diagonal. `cross` is the (leaves, components) part.
    mean_precision = count.sum(axis=1) + means.precision / means.scale**2
    cross = shares @ count.T
    linear = shares @ weight.sum(axis=0) - cross @ (weight.sum(axis=1) / mean_precision)
    root = np.sqrt(count.sum(axis=0)).clip(min=1e-100)
    shares *= root  # in place, since this is the one large array
    gram, prior_precision = shares @ shares.T, forest.leaves().rate
    if gram.diagonal().max() > _MOST_INFORMATION * prior_precision:
        return
    information = gram - (cross / mean_precision) @ cross.T
    leaves = _draw_normal(rng, information + prior_precision * np.eye(n_leaves), linear)

    # Draw the means given the leaves.
    expected = (weight.sum(axis=1) - leaves @ cross) / mean_precision
    noise = rng.standard_normal(n_components) / np.sqrt(mean_precision)
    means.values = means.center + expected + noise
    sampler.set_leaves(leaves, (leaves @ shares / root)[cell_of_row] + sampler.header.offset)


def _draw_normal(rng: np.random.Generator, precision: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Draw from the normal with this precision matrix, and the mean ``inv(precision) @ linear``."""
    factor = linalg.cholesky(precision, lower=True)
    whitened = linalg.solve_triangular(factor, linear, lower=True)
    whitened += rng.standard_normal(len(linear))
    return linalg.solve_triangular(factor, whitened, lower=True, trans="T")


@dataclass(kw_only=True)
class Trials(DataClassState):
    """What `TwoStarts` remembers from one draw to the next.

    Attributes
    ----------
    mixture : str
        The name of the mixture that chooses. A new start resets the other variables too, so only
        one mixture in a model can choose.
    draws : int
        The number of draws so far, over both starts.
    point : dict
        The point to return to: the initial one during the first start, and the first start's last
        one during the second.
    sums : list of two ndarray
        For each start, the input of `waic`.
    """

    mixture: str
    draws: int = 0
    point: Point = field(default_factory=dict)
    sums: list[np.ndarray] = field(default_factory=lambda: [np.zeros(1), np.zeros(1)])


@dataclass
class TwoStarts(Move):
    """Start the chain twice during tuning, and go on from the start that predicts better.

    The location and the weights can each explain a shift in the outcome. These are separate modes
    of the posterior, and a chain may never leave the one that it finds first. The location usually
    gets there first, even where clusters or heaped values suit the weights far better. So the
    second start keeps the location flat for a while. With ``tune=1000``, the schedule is:

    - Draws 0 to 199 are the first start. The second half of them is scored.
    - Draws 200 to 399 are the second start, from the same initial point. The location is flat for
      the first third of them, and the second half is scored.
    - Draw 400 goes on from the end of the first start, unless `_second_wins` by its WAIC.

    All this happens in tuning, so the move need not leave the posterior invariant.
    """

    location: ForestBlock
    likelihood: BoundTerm

    reads = Reads.MODEL
    period = ONCE_A_DRAW

    def move(self, rng: np.random.Generator, state: State) -> None:
        self.changes_offsets = False
        length = min(state.tunings.get(TUNING_DRAWS, 0) // 4, _MOST_DRAWS)
        if not state.tune or length < _FEWEST_DRAWS:
            return
        name, term, current = self.likelihood
        trials = state.tuning("starts", lambda: Trials(mixture=name))
        if trials.mixture != name or trials.draws > 2 * length:
            return
        start, draw = divmod(trials.draws, length)
        trials.draws += 1
        if (start, draw) == (0, 0):
            trials.point = _copy_of_point(rng, state)
        elif (start, draw) == (1, 0):
            initial, trials.point = trials.point, _copy_of_point(rng, state)
            self._return_to(initial, state)
        elif start == 2:
            if not _second_wins(trials):
                self._return_to(trials.point, state)
            trials.point = {}
        elif start == 1 and draw < length // 3:
            self._flatten(min(_FLAT * term.observed.std(), self.location.sigma))
        elif draw >= length // 2:
            assert isinstance(term, StickBreakingTerm)
            powers = term.log_densities(current) ** np.arange(3)[:, None]
            trials.sums[start] = trials.sums[start] + powers

    def _return_to(self, point: Point, state: State) -> None:
        state.point.update(point)
        for block in state.blocks:
            # A forest on the general path has no links. It stays as it is, because its surrogate
            # was tuned to its present values.
            if block.links:
                block.load(point)
        self.changes_offsets = True

    def _flatten(self, sigma: float) -> None:
        """Give the location forest this small ``sigma``, and shrink its leaves in proportion.

        Leaves that were left far outside their prior would swing widely under overrelaxation.
        """
        sampler = self.location.sampler
        sampler.set_leaves(sampler.leaf_values() * sigma / sampler.sigma)
        sampler.sigma = sigma


def _copy_of_point(rng: np.random.Generator, state: State) -> Point:
    """Return a copy of every variable's present value, including the forests' trees."""
    forests = [block for block in state.blocks if isinstance(block, ForestBlock)]
    point = state.synced() | {forest.name: forest.sampler.table(rng) for forest in forests}
    return {name: np.array(value) for name, value in point.items()}


def _second_wins(trials: Trials) -> bool:
    """Return whether the second start's WAIC is better by more than one standard error.

    In a near tie the first start is safer, since its location has had more time to grow.
    """
    first, second = trials.sums
    gain = waic(second) - waic(first)
    return bool(gain.sum() > gain.std() * np.sqrt(len(gain)))


def waic(sums: np.ndarray) -> np.ndarray:
    """Estimate the log score that each unit would get if it were held out (Watanabe, 2010).

    ``sums`` has shape (3, units). Its rows are the number of draws, the sum of the unit's log
    densities over them, and the sum of their squares. WAIC is the log of the mean density, minus
    the variance of the log density. To second order, the first term is ``mean + variance / 2``.
    """
    n_draws, total, squares = sums
    mean = total / n_draws
    return mean - (squares / n_draws - mean**2) / 2
