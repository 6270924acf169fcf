"""How soft a split is: its width, the width's prior, and its gate. See docs/maths.md."""

import numpy as np

from pymc_cloglog.trees.forest import LEAF, ROOT, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import BELOW_ALL, Grid


@kernel
def draw_width_chances(rng: np.random.Generator, grid: Grid, forest: Forest) -> None:
    """Draw each column's chances of the widths, from their Dirichlet law given the forest.

    They are latent variables that live for one sweep, in which the splits' widths are independent.
    """
    chances = grid.width_chances
    for column in range(len(chances)):
        for k in range(len(grid.widths)):
            chances[column, k] = grid.width_weights[k]
    for t in range(n_trees(forest)):
        tree, node = forest.nodes[t], ROOT
        while node:
            if tree[node].kind != LEAF:
                chances[tree[node].column, tree[node].softness] += 1
            node = next_node(tree, node, ROOT)
    for column in range(len(chances)):
        total = 0.0
        for k in range(len(grid.widths) if grid.soft[column] else 0):
            chances[column, k] = rng.standard_gamma(chances[column, k])
            total += chances[column, k]
        for k in range(len(grid.widths) if grid.soft[column] else 0):
            chances[column, k] /= total


@kernel
def draw_softness(rng: np.random.Generator, grid: Grid, column: int) -> int:
    rest, softness = rng.random() - grid.width_chances[column, 0], 0
    while rest >= 0 and softness < len(grid.widths) - 1:
        softness += 1
        rest -= grid.width_chances[column, softness]
    return softness


@kernel
def set_gate(grid: Grid, rule: np.record) -> None:
    """Give a split the gate of its cut and softness, in the column's own units.

    The gate is to open over so many cuts each way. It is exact at the cut and at those two ends,
    or at the column's own ends if they come first.
    """
    first, stop = grid.first_cut[rule.column], grid.first_cut[rule.column + 1]
    here, reach = first + int(rule.threshold) - 1, grid.widths[rule.softness]
    first += grid.cuts[first] == BELOW_ALL
    rule.value, rule.width, rule.skew = grid.cuts[here], 0.0, 0.0
    if reach and here >= first:
        down, up = min(reach, here - first), min(reach, stop - 1 - here)
        below, above = rule.value - grid.cuts[here - down], grid.cuts[here + up] - rule.value
        left = reach * (below / down if down else above / up)
        right = reach * above / up if up else left
        rule.skew = (right - left) / (below + above)
        rule.width = (left * above + right * below) / (below + above)
