"""A derivative tensor that is stored as the few dense blocks in which it is not zero."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Block(NamedTuple):
    """Rows from `row` on, as a tensor in the local variables `local @ x`."""

    row: int
    tensor: np.ndarray
    local: np.ndarray


@dataclass(frozen=True, eq=False)
class BlockTensor:
    """It contracts with a vector as an array does, and becomes one when two axes are left."""

    height: int
    blocks: list[Block]

    @property
    def ndim(self) -> int:
        return self.blocks[0].tensor.ndim

    def __matmul__(self, step: np.ndarray) -> Any:
        parts = [Block(row, tensor @ (local @ step), local) for row, tensor, local in self.blocks]
        return assembled(self.height, parts)


def assembled(height: int, blocks: list[Block]) -> Any:
    if blocks[0].tensor.ndim > 2:
        return BlockTensor(height, blocks)
    matrix = np.zeros((height, blocks[0].local.shape[1]))
    for row, tensor, local in blocks:
        matrix[row : row + len(tensor)] += tensor @ local
    return matrix
