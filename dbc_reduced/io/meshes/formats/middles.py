"""The order of second-order nodes, where the writers of a format disagree about it."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ....fem.cells import SHAPES
from ..contents import Block


def sort_middles(block: Block, points: np.ndarray) -> None:
    """Gives all cells the one order that brings their nodes nearest to those of straight cells."""
    shape, sample = SHAPES[block.kind], block.nodes[:: 1 + len(block.nodes) // 1000]
    if len(sample) and sample.min() >= 0 and sample.max() < len(points):
        places = points[sample].astype(float)
        straight = shape.straight_nodes(sample.shape[1]) @ places[:, : shape.vertices]
        gaps = ((straight[:, shape.vertices :, None] - places[:, None, shape.vertices :]) ** 2).sum(
            axis=(0, 3)
        )
        order = shape.vertices + linear_sum_assignment(gaps)[1]
        block.nodes = block.nodes[:, [*range(shape.vertices), *order]]
