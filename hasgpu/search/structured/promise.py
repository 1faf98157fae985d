"""A drop's promise is about what more search could gain. The drop goes on while that is worth it.

Every figure here is [drop, 1, 1, 1], and each function is a kernel, so that a card rounds as the CPU does.
"""

import torch
from torch import Tensor

from hasgpu.search.structured.tuning import RESTARTS


def at_first(cost: Tensor, plain_j: Tensor, share_of_excess: Tensor, share_of_cost: Tensor) -> Tensor:
    """The excess is the cost above the plain bound."""
    return share_of_excess * (cost - plain_j) + share_of_cost * cost


def after_a_pass(promise: Tensor, fade: Tensor, old_cost: Tensor, new_cost: Tensor) -> Tensor:
    return torch.maximum(old_cost - new_cost, fade * promise)


def after_cooling(early_cost: Tensor, old_cost: Tensor, new_cost: Tensor) -> Tensor:
    """Where annealing or a later ladder gains much, luck matters, and a restart may end elsewhere."""
    by_cooling = RESTARTS.first_promise * (old_cost - new_cost)
    by_ladders = RESTARTS.ladders_promise * (early_cost - old_cost)
    return torch.maximum(by_cooling, by_ladders)


def after_a_restart(old_cost: Tensor, fresh_cost: Tensor) -> Tensor:
    """Restarts go on while they disagree with the best plan."""
    return RESTARTS.promise * (fresh_cost - old_cost).abs()


def is_worth_it(promise: Tensor, cost: Tensor, met: Tensor) -> Tensor:
    return promise > met * cost
