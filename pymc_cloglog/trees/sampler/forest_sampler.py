"""One forest's Markov chain, given counts and weights for its cells."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import Forest, copy_trees, stumps
from pymc_cloglog.trees.passes import BLOCK, aligned
from pymc_cloglog.trees.prior.columns import count_splits, no_uses
from pymc_cloglog.trees.prior.encoding import encode_forest, thresholds_to_bins
from pymc_cloglog.trees.prior.grid import Grid, bin_columns, for_one_thread
from pymc_cloglog.trees.prior.kinds import KINDS_OF_LEAF, sigma_prior
from pymc_cloglog.trees.prior.leaves import LeafPrior, LeafSums
from pymc_cloglog.trees.prior.rules import draw_width_chances
from pymc_cloglog.trees.sampler.cells import (
    Buffers,
    Cells,
    DistinctRows,
    fill_pairs,
    fill_rows,
    make_buffers,
    pad,
    single_precision_will_do,
)
from pymc_cloglog.trees.sampler.partial_sums import make_partial_sums
from pymc_cloglog.trees.sampler.shifts import exchange_leaves, shift_leaves, trade_with_baseline
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells, SoftColumns, distinguishing_keys
from pymc_cloglog.trees.sampler.subsets import redraw_subsets
from pymc_cloglog.trees.sampler.sweeps import (
    SweepState,
    Threads,
    Workspace,
    learn_sigma,
    run_sweeps,
)
from pymc_cloglog.trees.soft import make_shares, share_by_leaf
from pymc_cloglog.trees.stored.table import Header, decode_forest, digest


class Proposal(NamedTuple):
    """Replacements for some of the trees, the *block*, which the caller may accept or refuse."""

    places: np.ndarray  # (size,) the positions of the block's trees in the forest
    block: Forest  # the trees that would replace them
    uses: np.ndarray  # what `ForestSampler.uses` would become
    values: np.ndarray  # what `ForestSampler.values` would become
    accepted: int  # the number of changes of structure in the block


class ForestSampler:
    """The Markov chain of one forest, for any likelihood that gives it counts and weights.

    `load` starts the chain from a table of trees, and `table` writes its state to a new one. In
    between, `sweep` updates the forest under a conjugate likelihood, or `propose` and `accept` do
    so under any other. `prior.leaves` defines the counts and the weights.

    Parameters
    ----------
    header : Header
    grid : Grid
    X : (rows, columns) ndarray
        The encoded training rows.
    sign : float
        -1 if the forest is subtracted from the cells' predictor. It must then be log-gamma.

    Attributes
    ----------
    values : (rows,) or (rows, stages) ndarray
        The forest's present values, with its offset.
    uses : ndarray
        The counts of splits, which `prior.columns` lays out. The last is their total.
    accepted, proposed : int
        The numbers of changes of structure that were accepted and proposed since `load`.
    """

    values: np.ndarray
    sigma: float

    def __init__(self, header: Header, grid: Grid, X: np.ndarray, sign: float = 1.0) -> None:
        self.header, self.grid, self.sign = header, for_one_thread(grid), sign
        self.stages, self.kind = header.layout.stages, KINDS_OF_LEAF[header.layout.leaves]
        self.sigma_prior = sigma_prior(header.sigma, header.smooth)
        self.uses = no_uses(grid)
        bins = bin_columns(grid, X)
        self._rows = DistinctRows(distinguishing_keys(grid, X, bins) if header.smooth else bins)
        self._bins = pad(self._rows.take(bins))
        self._soft = (
            SoftColumns(grid, self._rows.take(X.T).astype(float)) if header.smooth else None
        )
        self.threads = Threads()
        self._gain = aligned((BLOCK + grid.n_levels.max() + 1,), np.dtype(float))
        self._buffers: dict[type, Buffers] = {}  # by precision
        self._count = np.empty(0)  # the last sweep's counts, which the next sweep often has too
        self._saved: int | None = None  # the digest of the table from `save`, until the next `load`
        self._spare = stumps(header.m, header.words, header.smooth)  # `save` shuffles into this.

    def load(self, table: np.ndarray, sigma: float) -> None:
        """Start from a table's trees and offset, and from its ``sigma`` if that is learned."""
        is_loaded, self._saved = self._saved == digest(table), None
        if not is_loaded:
            self._decode(table)
        self.sigma = self.sigma if self.header.sigma else sigma
        # Whether each tree's leaves hold the sums of the present counts.
        self._counted = np.zeros(self.header.m, bool)
        self.accepted = self.proposed = 0

    def _decode(self, table: np.ndarray) -> None:
        header, self.forest = decode_forest(table, self.header.layout)
        is_possible = header.has_prior_of(self.header) and header.sigma <= self.sigma_prior.most
        if not is_possible or not thresholds_to_bins(self.forest, self.grid):
            raise ValueError(
                "The initial trees are impossible under this forest's prior. They have another "
                "number of trees, too many nodes, too large a sigma, a split that it does not "
                "allow, or leaves out of order. Take them from a fit with the same options, or "
                "leave them out."
            )
        self.sigma, self._table_size = header.sigma, len(table)
        self.header = self.header._replace(offset=header.offset, lines=header.lines)
        count_splits(self.grid, self.forest, self.uses)
        self._evaluate()

    def table(self, rng: np.random.Generator, shuffle: bool = True) -> np.ndarray:
        """Return the present forest as a table of trees."""
        header = self.header._replace(sigma=self.sigma) if self.header.sigma else self.header
        return encode_forest(header, self.forest, self.grid, rng, self._table_size, shuffle)

    def save(self, rng: np.random.Generator) -> np.ndarray:
        """Return a `table`, and leave the forest exactly as loading that table would.

        If the next call is to `load` it, there is then nothing to decode. A chain that is resumed
        from the table in another process still makes the same draws.
        """
        copy_trees(
            self.forest, rng.permutation(self.header.m), self._spare, np.arange(self.header.m)
        )
        self.forest, self._spare = self._spare, self.forest
        self._evaluate()  # This also clears the rounding errors that the updates have gathered.
        table = self.table(rng, shuffle=False)
        self._saved = digest(table)
        return table

    def leaves(self, sigma: float | None = None) -> LeafPrior:
        """Return the leaves' prior, under this ``sigma`` or by default under the present one."""
        return self.kind.prior(sigma or self.sigma, self.header.m, self.sign)

    @property
    def n_nodes(self) -> int:
        return self.header.m + 2 * int(self.uses[-1])

    def leaf_sums(self) -> LeafSums:
        return self.kind.sums(self.forest)

    def leaf_values(self) -> np.ndarray:
        """Return the values of all the leaves, tree by tree and from left to right."""
        leaves = np.empty(self.header.m + self.uses[-1])
        exchange_leaves(self.forest, leaves, False)
        return leaves

    def leaf_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of each distinct row that reaches each leaf.

        The shares have shape (leaves, distinct rows), in the order of `leaf_values`. The second
        result, of shape (rows,), gives each row's index among the distinct rows. No tree may split
        on the stage's column, which idle splits also use.
        """
        shares = np.empty((self.header.m + self.uses[-1], len(self._rows)))
        scratch = self._soft.double.shares if self._soft else make_shares(np.empty((0, 0)))
        share_by_leaf(self.forest, self._bins, scratch, shares)
        return shares, self._rows.expand(np.arange(len(self._rows)))

    def set_leaves(self, leaves: np.ndarray, values: np.ndarray | None = None) -> None:
        """Replace the `leaf_values`. Passing the resulting ``values`` saves computing them."""
        exchange_leaves(self.forest, leaves, True)
        if values is None:
            self._evaluate()
        else:
            self.values = values

    def sweep(
        self, rng: np.random.Generator, count: np.ndarray, weight: np.ndarray, times: int
    ) -> None:
        """Sweep ``times`` times: see `run_sweeps`. The two arrays are shaped as `values`."""
        count, weight = self._rows.merge(count), self._rows.merge(weight)
        if not np.array_equal(count, self._count):
            self._counted[:] = False
        self._count = count
        buffers = self._fill_rows(count, weight)
        self._run_sweeps(rng, times, buffers.rows)
        if self.stages:  # Only the few trees that split on the stage need the pairs.
            self._run_sweeps(rng, times, self._fill_pairs(buffers, count, weight))
            self._evaluate()
        else:  # The change in the weights gives the new values, with no pass over the trees.
            rows, n = buffers.rows, len(self._rows)
            rise = self.kind.rise((rows.count[:n], rows.weight[:n]), buffers.before[:n])
            self.values = self.values + self._rows.expand(self.sign * rise)

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        """Lend the forest to compiled code, which may then call `sweeps.sweep_once`."""
        state, offset, n = self._state(), self.header.offset, len(self._rows)
        places = self._rows.expand(np.arange(n))
        values = pad(self._rows.take(np.atleast_2d(self.values.T)) - offset)
        count, weight = np.zeros((2, len(values), n))
        soft = self._soft.double if self._soft else None
        yield Workspace(places, count, weight, values, self._buffers_of(np.float64), state, soft)
        self._read_results(state)
        self._counted[:] = False
        values = values.take(places, axis=1) + offset
        self.values = values.T if self.stages else values[0]

    def propose(
        self,
        rng: np.random.Generator,
        count: np.ndarray,
        weight: np.ndarray,
        size: int,
        passes: int = 1,
    ) -> Proposal:
        """Update a copy of ``size`` random trees. The forest is unchanged until `accept`.

        The update is reversible for the posterior given these cells, so the caller can correct it
        to any likelihood with one Metropolis-Hastings test: see docs/maths.md. It is reversible
        because each tree's update is, and because all the ``passes`` take the trees in one random
        order, whose reverse is as likely. The draw of subsets comes first or last at random, for
        the same reason.
        """
        places, first = rng.permutation(self.header.m)[:size], np.arange(size)
        block, uses = stumps(size, self.header.words, self.header.smooth), self.uses.copy()
        copy_trees(self.forest, places, block, first)
        others = self.values - self._sum_of(block) if size < self.header.m else self.header.offset
        # Each tree outside the block takes one node of the table, besides those that `uses` counts.
        grid = self.grid._replace(max_nodes=self.grid.max_nodes - self.header.m + size)
        count, weight = self._rows.merge(count), self._rows.merge(weight)
        buffers = self._fill_rows(count, weight)
        # A coin chooses between the rows and the pairs, as a fixed order would not be reversible.
        takes_pairs = self.stages and rng.random() >= 0.5
        cells, soft = self._prepare(
            self._fill_pairs(buffers, count, weight) if takes_pairs else buffers.rows
        )
        counted = np.zeros(size, bool)
        state = self._state()._replace(grid=grid, forest=block, uses=uses, counted=counted)
        if soft:
            draw_width_chances(rng, grid, self.forest)
        subsets_first = block.subsets.size and rng.random() < 0.5
        if subsets_first:
            redraw_subsets(rng, grid, state.leaves, block, counted, cells, soft, self._gain)
        tallies = [self.threads.backfit(rng, state, cells, soft) for _ in range(passes)]
        accepted, proposed = map(sum, zip(*tallies, strict=True))
        if block.subsets.size and not subsets_first:
            redraw_subsets(rng, grid, state.leaves, block, counted, cells, soft, self._gain)
        self.proposed += proposed
        return Proposal(places, block, uses, others + self._sum_of(block), accepted)

    def accept(self, proposal: Proposal) -> None:
        copy_trees(proposal.block, np.arange(len(proposal.places)), self.forest, proposal.places)
        self.uses, self.values = proposal.uses, proposal.values
        self._counted[proposal.places] = False
        self.accepted += proposal.accepted

    def update_sigma(self, rng: np.random.Generator) -> None:
        """Update ``sigma`` if the forest learns it. `sweep` does so by itself."""
        if self.sigma_prior.median:
            self.sigma = learn_sigma(rng, self.forest, self.leaves(), self.sigma, self.sigma_prior)

    def shift(self, shift: float) -> None:
        """Raise the forest by ``shift`` everywhere, sharing it among the trees."""
        shift_leaves(self.forest, shift / self.header.m)
        self.values = self.values + shift

    def shift_offset(self, shift: float) -> None:
        """Raise the forest by ``shift`` everywhere, leaving the trees as they are."""
        self.header = self.header._replace(offset=self.header.offset + shift)
        self.values = self.values + shift

    def trade_stages(
        self, rng: np.random.Generator, leaves: LeafPrior, baseline: np.ndarray
    ) -> np.ndarray:
        """Move level from the stages' baseline into the forest, and return how much, by stage.

        `trade_with_baseline` describes ``baseline``. The caller must subtract the result from it.
        """
        taken = np.zeros(self.stages)
        trade_with_baseline(rng, self.forest, leaves, len(self._bins), baseline, taken)
        self.values = self.values + taken
        return taken

    def _evaluate(self) -> None:
        self.values = self._sum_of(self.forest) + self.header.offset

    def _sum_of(self, forest: Forest) -> np.ndarray:
        """Return the sum of these trees at the training rows, without the offset."""
        shares = self._soft.double.shares if self._soft else None
        return self._rows.expand(
            evaluate(forest, self._bins, self.stages, shares)[: len(self._rows)]
        )

    def _buffers_of(self, dtype: type) -> Buffers:
        if dtype not in self._buffers:
            self._buffers[dtype] = make_buffers(self._bins, self.stages, np.dtype(dtype))
        return self._buffers[dtype]

    def _fill_rows(self, count: np.ndarray, weight: np.ndarray) -> Buffers:
        """Choose a precision for these data (stages or 1, distinct rows), and call `fill_rows`."""
        leaves, lowest = self.leaves(), 0.0
        if not leaves.normal:  # Only a log-gamma leaf can be too low.
            values = self.leaf_values()
            lowest = float(values.min() if self.sign > 0 else -abs(values).max())
        single = single_precision_will_do(self.kind, leaves, count, weight, lowest)
        single &= not (self._soft and self._soft.needs_double)
        buffers = self._buffers_of(np.float32 if single else np.float64)
        fill_rows(buffers, leaves, count, weight)
        return buffers

    def _fill_pairs(self, buffers: Buffers, count: np.ndarray, weight: np.ndarray) -> Cells:
        return buffers.pairs._replace(stop=fill_pairs(buffers, self.leaves(), count, weight))

    def _prepare(self, cells: Cells) -> tuple[Cells, SoftCells | None]:
        """Return the cells, in chunks if they are many, and a smooth forest's `SoftCells`."""
        soft = self._soft.beside(cells) if self._soft else None
        return cells._replace(partial_sums=make_partial_sums(cells.stop)), soft

    def _run_sweeps(self, rng: np.random.Generator, times: int, cells: Cells) -> None:
        """Do as `run_sweeps` does, with threads if the cells are many."""
        cells, soft = self._prepare(cells)
        if soft or not cells.partial_sums.size:
            state = self._state()
            run_sweeps(rng, state, cells, soft, times, True)
            self._read_results(state)
        else:  # A sweep of this many cells is long enough to start threads for.
            for _ in range(times):
                state = self._state()
                accepted, proposed = self.threads.backfit(rng, state, cells, None)
                self.accepted += accepted
                self.proposed += proposed
                run_sweeps(rng, state, cells, None, 1, False)
                self._read_results(state)

    def _state(self) -> SweepState:
        """Gather the sampler's own arrays for compiled code. Only ``results`` is a new one."""
        return SweepState(
            grid=self.grid,
            leaves=self.leaves(),
            forest=self.forest,
            uses=self.uses,
            counted=self._counted,
            gain=self._gain,
            sigma_prior=self.sigma_prior,
            results=np.array([self.sigma, 0.0, 0.0]),
        )

    def _read_results(self, state: SweepState) -> None:
        self.sigma, accepted, proposed = state.results.tolist()
        self.accepted += int(accepted)
        self.proposed += int(proposed)
