"""Each device's cost, with gradients. It never waits for a card."""

import torch
from torch import Tensor

from hasgpu.backend.gradients import Differentiable, with_finite_gradient
from hasgpu.backend.layout import map_leaves
from hasgpu.model.decision import Decision
from hasgpu.model.fitness import device_costs
from hasgpu.model.network import Genes, Network, for_gradients, laid_out, saturation
from hasgpu.model.scenario import Scenario


def _bits_within(bits: Tensor, most: Tensor) -> Tensor:
    """On a CPU, looking is several times cheaper than this clamp's gradient. On a card it would be a wait."""
    with torch.no_grad():
        if bits.is_cpu and bits.amin() >= 0 and (most - bits).amin() >= 0:
            return bits
    return bits.clamp(bits.new_zeros(()), most)


def _meaningful(network: Network, genes: Genes) -> Genes:
    """Past these bounds the equations have no meaning, and a learner would find costs below 0 there."""
    offloaded = _bits_within(genes.offloaded_bits, network.task_bits)
    return genes._replace(
        power_w=genes.power_w.clamp(min=0),
        offloaded_bits=offloaded,
        forwarded_bits=_bits_within(genes.forwarded_bits, offloaded),
        macro_band_share=genes.macro_band_share.clamp(0, 1),
        added=map_leaves(lambda values: values.clamp(min=0), genes.added),
    )


def cost_by_device(scenario: Scenario, decision: Decision) -> Tensor:
    """[drop, device], or [drop, individual, device] for a population. Any float but float64 counts as float32."""
    bits = decision.offloaded_bits
    dtype = torch.float32 if bits.is_floating_point() and bits.dtype != torch.float64 else torch.float64
    genes = laid_out(decision._map(with_finite_gradient), dtype, bits.device)
    with Differentiable():
        network = for_gradients(scenario._map(with_finite_gradient), genes)
        cost = device_costs(network, _meaningful(network, genes)).cost
    by_individual = cost.clamp(max=saturation(dtype))[:, 0].transpose(1, 2)
    return by_individual if decision._is_a_population else by_individual[:, 0]
