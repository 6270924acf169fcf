"""New values for a random block of trees, as a proposal that the caller may refuse.

Each pass over the block is reversible for the posterior given the cells. The trees and the passes
come in a random order, so the whole proposal is reversible too. The caller can then correct it to
any likelihood with a single Metropolis-Hastings test: see docs/maths.md.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import ROOT, Forest, next_node
from pymc_cloglog.trees.jit import kernel


class Proposal(NamedTuple):
    places: np.ndarray  # of the block's trees in the forest
    block: Forest  # their replacements
    uses: np.ndarray  # the whole forest's splits on each column, were the proposal accepted
    values: np.ndarray  # and its values
    accepted: int  # changes of structure in the block


@kernel
def copy_trees(source: Forest, places: np.ndarray, target: Forest, targets: np.ndarray) -> None:
    """Copy the trees at ``places`` of one forest to ``targets`` of another."""
    for i in range(len(places)):
        t, u, node = places[i], targets[i], ROOT
        while node:
            target.nodes[u, node] = source.nodes[t, node]
            for word in range(source.subsets.shape[2]):
                target.subsets[u, node, word] = source.subsets[t, node, word]
            node = next_node(source.nodes[t], node, ROOT)
