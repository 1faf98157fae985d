"""From a solver's genes to the decision that they stand for. Each added variable has genes from 0 to 1."""

import torch
from torch import Tensor

from hasgpu.backend.layout import at_least
from hasgpu.model import cpus, radio
from hasgpu.model.decision import VARIABLES
from hasgpu.model.fitness import route
from hasgpu.model.network import Genes, Network
from hasgpu.model.whole_tasks import as_scored

_LEAST_GENE = 1e-6  # of a speed, so that every part ends


def _with_added_values(network: Network, genes: Genes) -> Genes:
    """The genes of a speed are shares for the parts that its CPU computes. Any other gene spans its range."""
    routes = route(network, genes.station == 0, genes.offloaded_bits, genes.forwarded_bits)

    def value_of(name: str, gene: Tensor) -> Tensor:
        if name in cpus.SPEEDS:
            shares = torch.where(routes.bits_at(name) > 0, at_least(gene, _LEAST_GENE), 0)
            return cpus.from_shares(network, genes.station, name, shares)
        spec = VARIABLES[name].spec
        return spec.low + (spec.high - spec.low) * gene

    values = {name: value_of(name, gene) for name, gene in genes.added._asdict().items() if gene is not None}
    return genes._replace(added=genes.added._replace(**values))


def decoded(network: Network, genes: Genes, has_blocked_links: bool = True) -> Genes:
    """In the paper's networks the genes are the decision itself."""
    genes = as_scored(network, genes)
    genes = radio.without_blocked_bits(network, genes) if has_blocked_links else genes
    genes = radio.at_fixed_power(network, genes)
    return _with_added_values(network, genes) if network.variables else genes
