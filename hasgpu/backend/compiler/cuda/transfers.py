"""Tensors to a card without waiting for it, and back with one wait."""

import torch
from torch import Tensor

from hasgpu.backend.layout import Tree, map_tensors, tensors_in, with_tensors


def to_card(tree: Tree, gpu: torch.device) -> Tree:
    """Only a copy from pinned memory is sure not to wait for the stream."""

    def sent(values: Tensor) -> Tensor:
        return values.contiguous().pin_memory().to(gpu, non_blocking=True) if values.is_cpu else values.to(gpu)

    placed: Tree = map_tensors(sent, tree)
    return placed


def to_host(tree: Tree) -> Tree:
    """As one copy of all their bytes."""
    tensors = tensors_in(tree)
    as_bytes = [values.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8) for values in tensors]
    parts = torch.cat(as_bytes).cpu().split([len(each) for each in as_bytes])
    fetched = [part.clone().view(like.dtype).view(like.shape) for part, like in zip(parts, tensors, strict=True)]
    return with_tensors(tree, fetched)
