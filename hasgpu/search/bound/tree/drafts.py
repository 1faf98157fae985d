"""Decisions in the search's own terms, and what they cost. The model itself scores the one that is returned."""

import math
from typing import NamedTuple

import numpy as np
import torch

from hasgpu.backend.compiler.loops.records import Floats, Ints
from hasgpu.backend.engine import CPU
from hasgpu.model import cpus, radio
from hasgpu.model.decision import Decision
from hasgpu.model.network import to_genes, to_network
from hasgpu.model.scenario import Scenario
from hasgpu.search.bound.device.problem import CPUS, LN2, LOCAL, MACRO, SLOWEST_NATS, STATION
from hasgpu.search.bound.device.speeds import SLOWEST_SHARE
from hasgpu.search.bound.drop import Drop, allocated_cpus

MARGIN = 1e-9  # inside a deadline, so that rounding does not miss it
ALL_LOCAL = np.eye(CPUS)[LOCAL]  # a task's shares


class Draft(NamedTuple):
    """A decision, in the search's terms."""

    station: Ints
    shares: Floats  # [device, task, CPU]
    nats: Floats
    band_share: float  # lambda
    speeds: Floats  # [device, task, CPU]: each part's share of its CPU, where that is allocated


class Costed(NamedTuple):
    """What a draft leads to."""

    association: "Association"
    draft: Draft
    cost: float
    device_j: Floats
    s_per_bit: Floats
    interference: Floats
    upload_j: Floats
    busy_s: Floats  # of each station
    latency_s: Floats
    part_s: Floats  # [device, task, CPU]


class Association:
    """What follows from the devices' stations alone."""

    def __init__(self, drop: Drop, station: Ints) -> None:
        self.drop, self.devices, self.station = drop, drop.devices, station
        is_task = np.arange(drop.most_tasks) < drop.devices["task_count"][:, None]
        self.cycles, self.bits = np.zeros((2, *is_task.shape))
        self.cycles[is_task], self.bits[is_task] = drop.tasks["cycles"], drop.tasks["bits"]
        self.heads, own = np.bincount(station, minlength=len(drop.stations))[station], drop.stations[station]
        band, gain = drop.shares[own["radio"], self.heads - 1].T
        self.bps_per_nat = own["band_hz"] * band / LN2  # with its tier's whole band
        self.snr_per_watt = drop.snr_per_watt[station, np.arange(len(station))] * gain
        self.top_snr = self.snr_per_watt * drop.devices["max_power_w"]
        self.station_j = self.cycles * own["joule_per_cycle"][:, None]
        self.macro_j = self.cycles * drop.stations[0].joule_per_cycle + self.bits * drop.backhaul_joule_per_bit
        order = np.lexsort((-np.arange(len(station)), self.snr_per_watt, station))
        follows = (station[order[1:]] == station[order[:-1]]) & drop.interferes
        self.weaker, self.stronger = order[:-1][follows], order[1:][follows]  # neighbours in NOMA's order
        self.is_allocated, self.has_fixed_power = allocated_cpus(drop), bool(drop.devices[0].has_fixed_power)
        # [device, 1, CPU]: the CPUs are numbered with the stations' first, and then the devices'.
        self.cpu = np.stack([len(drop.stations) + np.arange(len(station)), station, 0 * station], -1)[:, None]
        self.cpu_hz = np.append(drop.stations["cpu_hz"], drop.devices["cpu_hz"])[self.cpu]

    def used(self, speeds: Floats) -> Floats:
        """The sum at each CPU, by its number."""
        numbers = np.broadcast_to(self.cpu, speeds.shape).ravel()
        return np.bincount(numbers, speeds.ravel(), len(self.drop.stations) + len(self.station)).astype(float)

    def _fitting(self, draft: Draft) -> Floats:
        """The speeds, scaled so that each server gives out all of its capacity, and no device more than that."""
        has_cycles = (draft.shares * self.cycles[..., None] > 0) & self.is_allocated
        speeds = np.where(has_cycles, draft.speeds.clip(min=SLOWEST_SHARE), 0)
        fitting: Floats = speeds / np.maximum(self.used(speeds)[self.cpu], np.where(ALL_LOCAL, 1, SLOWEST_SHARE))
        return fitting

    def _reachable(self, nats: Floats) -> tuple[Floats, Floats]:
        """The rates that the powers allow, and the interference at those."""
        nats, interference = np.minimum(nats, np.log1p(self.top_snr)), np.zeros(len(nats))
        for weaker, stronger in zip(self.weaker.tolist(), self.stronger.tolist(), strict=True):
            interference[stronger] = interference[weaker] + nats[weaker]
            nats[stronger] = min(nats[stronger], math.log1p(self.top_snr[stronger] * math.exp(-interference[stronger])))
        return nats, interference

    def costed(self, draft: Draft, repair: float) -> Costed:
        """A rate moves to the one that just meets the deadline, where that is within this share of it."""
        drop, devices, shares = self.drop, self.devices, draft.shares
        local, at_station, forwarded = (shares[..., cpu] * self.cycles for cpu in (LOCAL, STATION, MACRO))
        sent_bits, local_cycles = (1 - shares[..., LOCAL]) * self.bits, local.sum(1, keepdims=True)
        all_bits, load = sent_bits.sum(1), np.bincount(self.station, at_station.sum(1), len(drop.stations))
        load[0] += forwarded.sum()
        busy_s = load / drop.stations["cpu_hz"]
        local_s = (local > 0) * local_cycles / devices["cpu_hz"][:, None]
        part_s = np.stack([local_s, (at_station > 0) * busy_s[self.station, None], (forwarded > 0) * busy_s[0]], -1)
        speed = local / local_cycles.clip(min=1e-300)  # eq. 6
        if self.is_allocated.any():
            draft = draft._replace(speeds=self._fitting(draft))
            own_s = shares * self.cycles[..., None] / (draft.speeds * self.cpu_hz).clip(min=1e-300)
            part_s = np.where(self.is_allocated, own_s, part_s)
            speed = draft.speeds[..., LOCAL] if self.is_allocated[LOCAL] else speed
        local_s, after_s = part_s[..., LOCAL], part_s[..., STATION] + part_s[..., MACRO]
        after_s += shares[..., MACRO] * self.bits * drop.backhaul_s_per_bit
        bps_per_nat = self.bps_per_nat * np.where(self.station == 0, draft.band_share, 1 - draft.band_share)

        def times(nats: Floats) -> tuple[Floats, Floats, Floats]:
            s_per_bit = np.where(all_bits > 0, 1 / (bps_per_nat * nats).clip(min=1e-30), 0)
            remote_s = sent_bits * s_per_bit[:, None] + after_s
            return s_per_bit, np.maximum(local_s, remote_s).sum(1), (sent_bits * (remote_s >= local_s)).sum(1)

        least_nats = math.inf if self.has_fixed_power else SLOWEST_NATS
        nats, interference = self._reachable(np.where(all_bits > 0, draft.nats.clip(min=least_nats), 0))
        s_per_bit, latency_s, exposed_bits = times(nats)
        slower = (devices["deadline_s"] * (1 - MARGIN) - latency_s) / (exposed_bits * s_per_bit).clip(min=1e-300)
        nats, interference = self._reachable(nats / (1 + np.where((-repair < slower) & (slower < 0), slower, 0)))
        s_per_bit, latency_s, _ = times(nats)

        upload_j = all_bits * s_per_bit * np.expm1(nats) * np.exp(interference) / self.snr_per_watt.clip(min=1e-300)
        device_j = devices["joule_per_cycle"] * (local * speed**2).sum(1)
        device_j += (shares[..., STATION] * self.station_j + shares[..., MACRO] * self.macro_j).sum(1) + upload_j
        device_j += devices["latency_weight"] * latency_s
        device_j += devices["penalty_per_s"] * (latency_s - devices["deadline_s"]).clip(min=0)
        draft = draft._replace(nats=nats)
        return Costed(
            self, draft, float(device_j.sum()), device_j, s_per_bit, interference, upload_j, busy_s, latency_s, part_s
        )


def _places(scenario: Scenario, drop: Drop) -> tuple[Ints, Ints]:
    """Where each task is among a device's in the scenario, and in a draft, which has no tasks of no bits between."""
    are_there = np.arange(drop.most_tasks) < drop.devices["task_count"][:, None]
    return np.flatnonzero(scenario.task_bits[0].numpy() > 0), np.flatnonzero(are_there)


def _speeds_of(scenario: Scenario, drop: Drop, decision: Decision) -> Floats:
    """The decision must have every speed that is a variable."""
    station, (given, own) = decision.station[0].numpy(), _places(scenario, drop)
    zero = torch.zeros_like(decision.offloaded_bits)
    local, small_cell, macro = (vars(decision).get(cpu, zero) for cpu in cpus.SPEEDS)
    at_station = torch.where(decision.station[..., None] == 0, macro, small_cell)
    hz = np.zeros((scenario.devices, drop.most_tasks, CPUS))
    hz.reshape(-1, CPUS)[own] = torch.stack([local, at_station, macro], -1).reshape(-1, CPUS).numpy()[given]
    speeds: Floats = hz / Association(drop, station).cpu_hz
    return speeds


def _hz_of(scenario: Scenario, now: Costed) -> dict[str, torch.Tensor]:
    """The speeds that are variables, by their names."""
    association, (given, own) = now.association, _places(scenario, now.association.drop)
    hz = np.zeros((*scenario.task_bits[0].shape, CPUS))
    hz.reshape(-1, CPUS)[given] = (now.draft.speeds * association.cpu_hz).reshape(-1, CPUS)[own]
    is_on_macro = (association.station == 0)[:, None]
    hz[..., MACRO] += hz[..., STATION] * is_on_macro
    hz[..., STATION] *= ~is_on_macro
    return {
        name: torch.tensor(hz[None, ..., cpu]) for cpu, name in enumerate(cpus.SPEEDS) if association.is_allocated[cpu]
    }


def draft_of(scenario: Scenario, drop: Drop, decision: Decision, share_range: tuple[float, float]) -> Draft:
    """Of a batch of one."""
    station, (given, own) = decision.station[0].numpy(), _places(scenario, drop)
    forwarded = decision.forwarded_bits * (decision.station > 0)[..., None]
    bits = torch.stack(
        [scenario.task_bits - decision.offloaded_bits, decision.offloaded_bits - forwarded, forwarded], -1
    )
    shares = np.tile(ALL_LOCAL, (scenario.devices, drop.most_tasks, 1))
    shares.reshape(-1, CPUS)[own] = (bits / scenario.task_bits[..., None]).reshape(-1, CPUS).numpy()[given]

    network, genes = to_network(scenario, torch.float64, CPU), to_genes(decision, torch.float64, CPU)
    heads = torch.from_numpy(np.bincount(station)[station]).view_as(genes.power_w).double()
    link = radio.uplink(network, genes.station, heads, genes.macro_band_share, genes.power_w)
    nats = torch.log1p(link.snr_per_watt * genes.power_w).flatten().numpy()
    band_share = float(decision.macro_band_share) if share_range[0] < share_range[1] else share_range[0]
    return Draft(station, shares, nats, band_share, _speeds_of(scenario, drop, decision))


def decision_of(scenario: Scenario, now: Costed) -> Decision:
    """A batch of one. A part that is absent has exactly no bits."""
    association, draft = now.association, now.draft
    given, own = _places(scenario, association.drop)
    shares = np.tile(ALL_LOCAL, (*scenario.task_bits[0].shape, 1))
    shares.reshape(-1, CPUS)[given] = draft.shares.reshape(-1, CPUS)[own]
    bits = scenario.task_bits[0].numpy()
    offloaded = bits * (1 - shares[..., LOCAL])
    forwarded = np.where(shares[..., STATION] > 0, np.minimum(bits * shares[..., MACRO], offloaded), offloaded)
    power_w = np.expm1(draft.nats) * np.exp(now.interference) / association.snr_per_watt.clip(min=1e-300)
    power_w = np.minimum(power_w, association.devices["max_power_w"])
    fields = draft.station, power_w, offloaded, forwarded, np.float64(draft.band_share)
    return Decision(*(torch.tensor(values)[None] for values in fields), **_hz_of(scenario, now))
