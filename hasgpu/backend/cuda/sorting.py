"""The primitives that sort, as operators that Inductor's code calls and does not look into."""

import torch
from torch import Tensor

from hasgpu.backend import layout


@torch.library.custom_op("hasgpu::median", mutates_args=())
def median(values: Tensor) -> Tensor:
    return layout.median(values).clone(memory_format=torch.contiguous_format)


@torch.library.custom_op("hasgpu::sum_after", mutates_args=())
def sum_after(values: Tensor, group: Tensor, rank: Tensor, groups: int) -> Tensor:
    return layout.sum_after(values, group, rank, groups).contiguous()


median.register_fake(lambda values: values.new_empty((*values.shape[:-1], 1)))
sum_after.register_fake(lambda values, group, rank, _: values.new_empty((values + group + rank).shape))
