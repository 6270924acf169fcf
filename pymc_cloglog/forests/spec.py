"""A forest's settings, and what its prior computes from them."""

import copy
from dataclasses import InitVar, dataclass

import numpy as np

from pymc_cloglog.data import Schema
from pymc_cloglog.forests.values import LastAnswer, check_rows, rows_key
from pymc_cloglog.trees.forest import ROOT, stumps
from pymc_cloglog.trees.prior.encoding import encode_forest
from pymc_cloglog.trees.prior.grid import Grid, expected_nodes, for_one_thread, make_grid
from pymc_cloglog.trees.prior.kinds import KINDS_OF_LEAF, LeafKind, draw_sigma
from pymc_cloglog.trees.prior.rules import draw_forest, draw_width_chances, share_of_room
from pymc_cloglog.trees.stored.table import Header, table_size


@dataclass(eq=False, repr=False)
class ForestSpec:
    """Everything about a forest but its trees, its ``sigma`` and its rows.

    It never changes, so the copies of a model share it.
    """

    name: str
    schema: Schema
    header: Header
    alpha: float
    beta: float
    weights: np.ndarray  # Dirichlet weights of the columns, then of the stage
    stage_decay: float
    max_nodes: int
    first_rows: InitVar[np.ndarray]
    signs: np.ndarray | None = None  # of the monotone columns, see `Grid`
    output: int | None = None  # which of the functions of a forest with `outputs`
    mu_given: bool = False  # whether the user chose the prior mean

    def __post_init__(self, first_rows: np.ndarray) -> None:
        self._grid = LastAnswer[Grid]()
        self._first_grid = self.grid(first_rows)

    def __repr__(self) -> str:
        return self.label

    def of_function(self, output: int | None, mu: float | None, median: float) -> "ForestSpec":
        """A copy for one output. It shares the candidate cuts, which are slow to find.

        ``median`` is that of a learned ``sigma``, or else 0.
        """
        spec = copy.copy(self)
        spec.output, spec.mu_given = output, mu is not None
        spec.header = self.header._replace(offset=mu or 0.0, sigma=median)
        return spec

    def grown(self, X: np.ndarray) -> "ForestSpec":
        """A copy with four times the trees, and deeper ones. The sum keeps its prior variance."""
        spec = copy.copy(self)
        spec.header, spec.beta = self.header._replace(m=4 * self.header.m), min(self.beta, 1.0)
        added = spec.expected_nodes - self.expected_nodes
        splits = (self.expected_nodes - self.header.m, spec.expected_nodes - spec.header.m)
        # The columns' shares creep unless their weights keep pace with the number of splits.
        spec.weights = self.weights * (round(splits[1] / splits[0]) if splits[0] else 1)
        spec.max_nodes = self.max_nodes + round(1.1 * added)
        spec.__post_init__(X)
        return spec

    @property
    def expected_nodes(self) -> float:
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
        """The prior on the trees' structure, with candidate cuts from these encoded rows."""
        return self._grid.get(rows_key(X), lambda: self._make_grid(X))

    def start(self, sigma: float) -> np.ndarray:
        """Unsplit trees that cancel. Were they all zero, a sampled ``sigma`` would collapse."""
        m = self.header.m
        forest = stumps(m, self.header.words, self.header.smooth)
        forest.nodes["value"][: m - m % 2, ROOT] = np.resize([1, -1], m - m % 2) * sigma / m**0.5
        return encode_forest(self.header, forest, self._first_grid, None)

    def draw(
        self, rng: np.random.Generator, sigma: float, X: np.ndarray | None = None
    ) -> np.ndarray:
        """A table from the prior, with cuts from ``X``, or else from the rows it was built on."""
        if not sigma > 0:
            raise ValueError(f"sigma of {self.label!r} must be positive, but is {sigma}.")
        header, grid = self.header, for_one_thread(self._first_grid if X is None else self.grid(X))
        m, uses = header.m, np.zeros(len(self.weights) + 1, np.int64)
        header = header._replace(sigma=draw_sigma(rng, header.sigma)) if header.sigma else header
        for _ in range(1000):
            forest = stumps(m, header.words, header.smooth)
            if header.smooth:
                draw_width_chances(rng, grid, forest)
            draw_forest(rng, grid, self.kind.prior(header.sigma or sigma, m), forest, uses)
            if share_of_room(grid, m, uses) <= 1:
                return encode_forest(header, forest, grid, rng)
        raise ValueError(f"Prior draws of {self.label!r} do not fit its table. Raise max_nodes.")

    def _make_grid(self, X: np.ndarray) -> Grid:
        self.check_rows(X)
        for j in self.schema.spare_keys(X):
            raise ValueError(
                f"Column {self.schema.names[j]!r} has a level that no row had when {self.name!r} "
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
            soft=self.schema.n_known == 0 if self.header.smooth else None,
        )
