"""A learned policy, for any numbers of devices and cells. docs/learning.md walks through it.

python -m experiments.example_policy LABELS_DIR outputs/policy
"""

import argparse
import dataclasses
import functools
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Normal
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import hasgpu

STRONGEST = 4  # small cells that a device chooses among, beside the macro cell
TRIALS = 8  # decisions that are drawn for each drop, in training
LAMBDA_NOISE = 0.15  # in the logit of lambda, among those


class Output(NamedTuple):
    candidates: Tensor  # [drop, device, choice]: stations
    logits: Tensor  # of those
    offloaded_share: Tensor  # [drop, device, task]
    lambda_logit: Tensor  # [drop]


def links(scenario: hasgpu.Scenario) -> tuple[Tensor, Tensor]:
    """Each device's candidate stations, and what the policy sees of each link, scaled to about 1 on Table I."""
    strongest = scenario.gain[..., 1:].topk(min(STRONGEST, scenario.small_cells)).indices + 1
    candidates = nn.functional.pad(strongest, (1, 0))
    snr = scenario.gain.gather(2, candidates) * (scenario.max_power_w / scenario.noise_w[:, None])[..., None]
    is_macro = candidates == 0
    band_hz = scenario.bandwidth_hz[:, None, None] / torch.where(is_macro, 20, max(scenario.small_cells, 1))
    needed = (scenario.task_bits.sum(2) / scenario.deadline_s)[..., None] / band_hz  # bit/s for each hertz
    return candidates, torch.stack([(snr + 1e-3).log10() / 2, needed / 2, is_macro], -1).float()


def layer(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width))


class Policy(nn.Module):
    """A graph network on the links. In each round a device leans toward some stations, and hears who else does."""

    def __init__(self, width: int = 32, rounds: int = 4) -> None:
        super().__init__()
        self.first = layer(3, width)
        self.rounds = nn.ModuleList(layer(4 * width + 1, width) for _ in range(rounds))
        self.logit, self.share, self.band = (nn.Linear(width, 1) for _ in range(3))

    def forward(self, scenario: hasgpu.Scenario) -> Output:
        candidates, features = links(scenario)
        state = self.first(features)  # [drop, device, choice, width]
        at_station = nn.functional.one_hot(candidates.flatten(1), scenario.small_cells + 1).float()
        for update in self.rounds:
            chance = self.logit(state).softmax(2)
            own = chance * nn.functional.pad(state, (0, 1), value=1)  # its last number counts heads
            of_others = (at_station @ (at_station.mT @ own.flatten(1, 2))).view_as(own) - own
            of_device = own[..., :-1].sum(2, keepdim=True).expand_as(state)
            of_network = of_device.mean(1, keepdim=True).expand_as(state)
            state = state + update(torch.cat([state, of_others.asinh(), of_device, of_network], -1))
        logits = self.logit(state)
        chosen = (logits.softmax(2) * state).sum(2)
        share = (1.1 * self.share(chosen).sigmoid()).clamp(max=1)  # so that it can be exactly all
        return Output(candidates, logits[..., 0], share.expand(-1, -1, scenario.tasks), self.band(chosen).mean((1, 2)))


def decisions(scenario: hasgpu.Scenario, output: Output, choice: Tensor, lambda_logit: Tensor) -> hasgpu.Decision:
    """A population, from choices as [drop, individual, device]. Nothing is forwarded. Only the bits have gradients."""
    station = output.candidates.gather(2, choice.mT).mT
    bits = (output.offloaded_share * scenario.task_bits)[:, None].expand(*station.shape, -1)
    planned = hasgpu.Decision(station, torch.zeros_like(station), bits, 0 * bits, lambda_logit.sigmoid())
    return dataclasses.replace(hasgpu.allocate(scenario, planned), offloaded_bits=bits)


def imitation_loss(output: Output, batch: Any) -> Tensor:
    label = batch.decision
    is_chosen = output.candidates == label.station[..., None]  # none, if the label is not a candidate
    stations = -(output.logits.log_softmax(2) * is_chosen).sum(2).mean()
    shares = (output.offloaded_share - label.offloaded_bits / batch.scenario.task_bits.clamp(min=1)).abs().mean()
    return stations + shares + (output.lambda_logit - label.macro_band_share.logit(0.01)).abs().mean()


def cost_loss(output: Output, batch: Any) -> Tensor:
    """The bits learn from the cost's gradient. Stations have none, so they and lambda learn by REINFORCE."""
    stations, lambdas = Categorical(logits=output.logits[:, None]), Normal(output.lambda_logit[:, None], LAMBDA_NOISE)
    choice, lambda_logit = stations.sample((TRIALS,))[:, :, 0].transpose(0, 1), lambdas.sample((TRIALS,))[..., 0].T
    cost = hasgpu.cost(batch.scenario, decisions(batch.scenario, output, choice, lambda_logit)).sum(2)
    score = cost.log()  # so that no one bad drop swamps the rest
    advantage = (score - score.mean(1, keepdim=True)).detach()
    return (score + advantage * (stations.log_prob(choice).sum(2) + lambdas.log_prob(lambda_logit))).mean()


@torch.no_grad()
def decide(policy: Policy, scenario: hasgpu.Scenario) -> hasgpu.Decision:
    output = policy(scenario)
    alone = decisions(scenario, output, output.logits.argmax(2)[:, None], output.lambda_logit[:, None])
    return hasgpu.Decision(**{name: values[:, 0] for name, values in vars(alone).items()})


def train(labels: str, folder: Path, imitation_steps: int, cost_steps: int) -> None:
    torch.manual_seed(0)
    hardware = "cuda" if torch.cuda.is_available() else "cpu"
    data, policy = hasgpu.Dataset(labels), Policy().to(hardware)
    held_out = len(data) // 16
    validation, training = data[:held_out].to(hardware), torch.utils.data.Subset(data, range(held_out, len(data)))
    loader = DataLoader(training, 32, shuffle=True, collate_fn=data.collate)
    batches = (batch.to(hardware) for _ in itertools.count() for batch in loader)
    for loss_of, steps, rate in ((imitation_loss, imitation_steps, 3e-3), (cost_loss, cost_steps, 1e-3)):
        optimiser = torch.optim.Adam(policy.parameters(), rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        with SummaryWriter(folder / loss_of.__name__) as board:
            for step, batch in zip(range(1, steps + 1), batches, strict=False):
                optimiser.zero_grad()
                loss_of(policy(batch.scenario), batch).backward()
                nn.utils.clip_grad_norm_(policy.parameters(), 1)
                optimiser.step()
                schedule.step()
                if step % 200 == 0 or step == steps:
                    cost = hasgpu.cost(validation.scenario, decide(policy, validation.scenario)).sum()
                    board.add_scalar("above_the_labels", above := (cost / validation.cost.sum() - 1).item(), step)
                    print(f"{loss_of.__name__}, step {step}: {above:.1%} above the labels", flush=True)
    torch.save(policy.state_dict(), folder / "weights.pt")


@functools.cache
def trained(weights: str) -> Policy:
    policy = Policy()
    policy.load_state_dict(torch.load(weights, "cpu", weights_only=True))
    return policy


def policy(scenario: hasgpu.Scenario, seed: int, weights: str = "outputs/policy/weights.pt") -> hasgpu.Decision:
    """The solver experiments.example_policy.policy."""
    return decide(trained(weights).to(scenario.gain.device), scenario)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train the policy.")
    parser.add_argument("labels", help="a run's folder")
    parser.add_argument("folder", type=Path, help="for the weights and the TensorBoard events")
    parser.add_argument("--imitation-steps", type=int, default=600)
    parser.add_argument("--cost-steps", type=int, default=600)
    train(**vars(parser.parse_args()))
