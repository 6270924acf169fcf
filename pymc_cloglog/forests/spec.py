"""A forest's settings, and what its prior computes from them."""

import copy
from dataclasses import InitVar, dataclass

import numpy as np

from pymc_cloglog.data import Schema
from pymc_cloglog.forests.linear import SlopePrior
from pymc_cloglog.forests.values import LastAnswer, check_rows, rows_key
from pymc_cloglog.trees.forest import ROOT, stumps
from pymc_cloglog.trees.prior.columns import no_uses
from pymc_cloglog.trees.prior.encoding import encode_forest
from pymc_cloglog.trees.prior.grid import Grid, expected_nodes, for_one_thread, make_grid
from pymc_cloglog.trees.prior.interactions import Groups
from pymc_cloglog.trees.prior.kinds import KINDS_OF_LEAF, LeafKind, draw_sigma, sigma_prior
from pymc_cloglog.trees.prior.rules import draw_forest, draw_width_chances, share_of_capacity
from pymc_cloglog.trees.stored.table import Header, table_size


@dataclass(eq=False, repr=False)
class ForestSpec:
    """Everything about a forest but its trees, its ``sigma`` and its rows.

    It never changes, so the copies of a model share it.

    Attributes
    ----------
    name : str
        The forest's name in the model.
    schema : Schema
        The names, kinds and levels of the columns.
    header : Header
        What each stored table starts with, including the number of trees and the prior mean.
    alpha, beta : float
        A node at depth ``d`` splits with probability ``alpha * (1 + d) ** -beta``, if ``d < 7``.
    weights : ndarray of shape (columns + 1,)
        The Dirichlet weights of the columns, and then of the stage.
    stage_decay : float
        The ratio of each stage cut's prior probability to that of the cut before it.
    max_nodes : int
        The most nodes that a table holds, over all its trees.
    first_rows : ndarray of shape (rows, columns)
        The encoded rows that the forest is built on. Only their candidate cuts are kept.
    signs : ndarray of shape (columns + 1,), optional
        1 where the forest must increase, -1 where it must decrease, and otherwise 0.
    groups : tuple of frozenset, or "pairs", optional
        The positions of the columns that may interact.
    linear : tuple of int
        The positions of the columns that have a slope.
    slope_scale : float
        The ``sigma`` in the slopes' prior. It stays fixed, even if the forest's own is learned.
    output : int, optional
        Which output this is, in a forest with ``outputs``.
    mu_given : bool
        Whether the user chose the prior mean.
    former_defaults : tuple of str
        The options that were left to a default which differed up to release 0.7.0, with their
        values of that time, such as "beta=2". A table of trees does not record them.
    """

    name: str
    schema: Schema
    header: Header
    alpha: float
    beta: float
    weights: np.ndarray
    stage_decay: float
    max_nodes: int
    first_rows: InitVar[np.ndarray]
    signs: np.ndarray | None = None
    groups: Groups = None
    linear: tuple[int, ...] = ()
    slope_scale: float = 1.0
    output: int | None = None
    mu_given: bool = False
    former_defaults: tuple[str, ...] = ()

    def __post_init__(self, first_rows: np.ndarray) -> None:
        self._grid = LastAnswer[Grid]()
        self._first_grid = self.grid(first_rows)
        self._first_slopes = self.slope_prior(first_rows)
        lines = self._first_slopes.lines(np.zeros(len(self.linear)))
        self.header = self.header._replace(lines=lines)

    def __repr__(self) -> str:
        return self.label

    def of_function(
        self, output: int | None, mu: float | None, median: float, slope_scale: float
    ) -> "ForestSpec":
        """Return a copy for one output. It shares the candidate cuts, which are slow to find.

        ``median`` is the prior median of ``sigma`` if the forest learns it, and otherwise 0.
        """
        spec = copy.copy(self)
        spec.output, spec.mu_given = output, mu is not None
        spec.header = self.header._replace(offset=mu or 0.0, sigma=median)
        spec.slope_scale = slope_scale
        units = self._first_slopes.units * slope_scale / self.slope_scale
        spec._first_slopes = self._first_slopes._replace(units=units)
        return spec

    @property
    def expected_nodes(self) -> float:
        """The prior mean of the number of nodes in all the trees."""
        return self.header.m * expected_nodes(self.alpha, self.beta)

    @property
    def label(self) -> str:
        """A name that also tells the outputs of one forest apart."""
        return self.name if self.output is None else f"{self.name}[{self.output}]"

    @property
    def stages(self) -> int:
        return self.header.layout.stages

    @property
    def kind(self) -> LeafKind:
        return KINDS_OF_LEAF[self.header.layout.leaves]

    @property
    def table_size(self) -> int:
        return table_size(self.max_nodes, self.header)

    def check_rows(self, X: np.ndarray) -> None:
        check_rows(self.name, self.schema, X)

    def grid(self, X: np.ndarray) -> Grid:
        """Return the prior on the trees' structure, with candidate cuts from these encoded rows."""
        return self._grid.get(rows_key(X), lambda: self._make_grid(X))

    def slope_prior(self, X: np.ndarray) -> SlopePrior:
        """Return the prior on the slopes, with centres and units from these encoded rows."""
        return SlopePrior.at_rows(X, self.linear, self.slope_scale, self.signs)

    def start(self, sigma: float) -> np.ndarray:
        """Return the table at which chains start: unsplit trees whose values sum to zero.

        The values alternate in sign. If they were all zero, a sampled ``sigma`` would collapse.
        """
        m = self.header.m
        forest = stumps(m, self.header.words, self.header.smooth)
        paired = m - m % 2
        forest.nodes["value"][:paired, ROOT] = np.resize([1, -1], paired) * sigma / m**0.5
        return encode_forest(self.header, forest, self._first_grid, None)

    def draw(
        self, rng: np.random.Generator, sigma: float, X: np.ndarray | None = None
    ) -> np.ndarray:
        """Draw a table from the prior, with cuts from ``X``, or else from the first rows.

        The prior is truncated to forests that fit the table, so one that does not is drawn again.
        A forest that learns its scale draws that too, and only checks ``sigma``.
        """
        if not sigma > 0:
            raise ValueError(f"sigma of {self.label!r} must be positive, but is {sigma}.")
        header, m = self.header, self.header.m
        grid = for_one_thread(self._first_grid if X is None else self.grid(X))
        uses = no_uses(grid)
        if header.sigma:  # This is the median of the learned scale's prior.
            header = header._replace(
                sigma=draw_sigma(rng, sigma_prior(header.sigma, header.smooth))
            )
        if self.linear:
            prior = self._first_slopes if X is None else self.slope_prior(X)
            header = header._replace(lines=prior.lines(prior.draw(rng)))
        for _ in range(1000):
            forest = stumps(m, header.words, header.smooth)
            if header.smooth:
                draw_width_chances(rng, grid, forest)
            draw_forest(rng, grid, self.kind.prior(header.sigma or sigma, m), forest, uses)
            if share_of_capacity(grid, m, uses) <= 1:
                return encode_forest(header, forest, grid, rng)
        raise ValueError(f"Prior draws of {self.label!r} do not fit its table. Raise max_nodes.")

    def _make_grid(self, X: np.ndarray) -> Grid:
        self.check_rows(X)
        if with_new_levels := list(self.schema.spare_keys(X)):
            column = self.schema.names[with_new_levels[0]]
            raise ValueError(
                f"Column {column!r} has a level that no row had when {self.name!r} "
                "was built. Such rows can be predicted, but to fit them, build the model on them."
            )
        return make_grid(
            X,
            self.schema.n_levels,
            self.weights,
            alpha=self.alpha,
            beta=self.beta,
            stages=max(self.stages, 1),
            stage_decay=self.stage_decay,
            max_nodes=self.max_nodes,
            signs=self.signs,
            groups=self.groups,
            soft=self.schema.n_known == 0 if self.header.smooth else None,
        )
