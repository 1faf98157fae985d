"""The best shares, rates, speeds and lambda near a draft's, by successive linear programs. Its parts stay."""

import math
from typing import Any, NamedTuple

import numpy as np

from hasgpu.backend.compiler.loops.records import Floats, Ints
from hasgpu.search.bound.device.problem import LOCAL, MACRO, STATION
from hasgpu.search.bound.tree import programs
from hasgpu.search.bound.tree.drafts import ALL_LOCAL, MARGIN, Association, Costed, Draft
from hasgpu.search.bound.tree.workshop import Workshop
from hasgpu.search.bound.tuning import POLISH, WORK

_NO_SHARE = 1e-9
_TINY = 1e-300  # in place of a divisor of 0
_LAST_STEPS = 4  # each with a tenth of the trust, so that what the linear programs leave out vanishes


class _Step(NamedTuple):
    draft: Draft
    expected_j: float  # its cost, by the program
    changes: Floats  # in the order of the trusts
    multipliers: Floats  # of each server's load


class _Program(programs.Builder):
    """The cost to first order near a draft. A time's unit is its value, or its device's latency."""

    def __init__(self, now: Costed, trust: Floats, share_range: tuple[float, float], per_j: float) -> None:
        """`trust` limits the changes: of the local shares, the times for a bit, lambda's log-odds, and the speeds."""
        super().__init__()
        self.now, self.own, self.share_range, self.per_j = now, now.association, share_range, per_j
        draft, own = now.draft, now.association
        self.has, self.unit_s = draft.shares > 0, now.latency_s.clip(min=1e-30)[:, None]
        self.unit_busy_s, self.whole_s = now.busy_s.clip(min=1e-30), own.bits * now.s_per_bit[:, None]
        self.upload_s = self.whole_s * (1 - draft.shares[..., LOCAL])
        self.nats = draft.nats.clip(min=_TINY)
        self.steepness = self.nats / -np.expm1(-self.nats)  # the e-folds of power for one of rate
        self.thinner = np.where(draft.station == 0, draft.band_share - 1, draft.band_share)  # for one of the odds
        self.per_odds = max(draft.band_share * (1 - draft.band_share), _TINY)

        of_shares, of_paces, (of_odds,), of_speeds = np.split(trust, np.cumsum([own.bits.size, len(own.bits), 1]))
        self._add_shares(of_shares.reshape(own.bits.shape))
        self._add_radio(of_paces, of_odds)
        if not own.is_allocated[STATION]:
            self._add_loads()
        self.faster = np.zeros(0, np.int64)
        if own.is_allocated.any():
            self._add_speeds(of_speeds.reshape(draft.speeds.shape))
        self._add_times()
        if len(own.weaker):
            self._add_interference()

    def _add_shares(self, trust: Floats) -> None:
        now, own, shares, has = self.now, self.own, self.now.draft.shares, self.has
        local = shares[..., LOCAL]
        speed = local * own.cycles / (local * own.cycles).sum(1, keepdims=True).clip(min=_TINY)
        local_j = (
            own.devices["joule_per_cycle"][:, None] * own.cycles * (3 * speed**2 - 2 * (speed**3).sum(1, keepdims=True))
        )
        if own.is_allocated[LOCAL]:
            local_j = own.devices["joule_per_cycle"][:, None] * own.cycles * now.draft.speeds[..., LOCAL] ** 2
        self.local_j = local_j
        power_w = now.upload_j / self.upload_s.sum(1).clip(min=_TINY)
        local_j, forwarded_j = local_j - own.station_j - self.whole_s * power_w[:, None], own.macro_j - own.station_j
        self.shares_j = (local_j * local + forwarded_j * shares[..., MACRO]).sum()

        is_split = has.sum(-1, keepdims=True) > 1
        least, most = np.where(is_split, 0, shares), np.where(is_split, has, shares)
        low, high = np.maximum(least[..., LOCAL], local - trust), np.minimum(most[..., LOCAL], local + trust)
        self.local = self.variables(local_j * self.per_j, low, high)
        self.forwarded = self.variables(forwarded_j * self.per_j, least[..., MACRO], most[..., MACRO])
        rows = self.rows(np.where(is_split[..., 0], 1.0 - has[..., STATION], -np.inf), 1.0)
        self.add(rows, 1.0, self.local)
        self.add(rows, 1.0, self.forwarded)

    def _add_radio(self, pace_trust: Floats, odds_trust: float) -> None:
        now, sends = self.now, (self.now.draft.nats > 0) & (not self.own.has_fixed_power)
        fastest = np.maximum(self.nats / np.log1p(self.own.top_snr).clip(min=_TINY) - 1, -pace_trust).clip(max=0)
        self.slower = self.variables(
            now.upload_j * (1 - self.steepness) * self.per_j, fastest * sends, pace_trust * sends
        )
        lowest, highest = ((end - now.draft.band_share) / self.per_odds for end in self.share_range)
        odds_j = (now.upload_j * self.thinner).sum()
        self.odds = self.variables([odds_j * self.per_j], max(lowest, -odds_trust), min(highest, odds_trust))

    def _add_loads(self) -> None:
        own, has, station = self.own, self.has, self.own.station
        self.unit_cycles = own.drop.stations["cpu_hz"] * self.unit_busy_s
        self.busy = self.variables(np.zeros(len(self.unit_cycles)), 0, np.inf)
        whole = own.cycles / self.unit_cycles[station, None] * has[..., STATION]
        self.loads = self.rows(np.bincount(station, whole.sum(1), len(self.busy)), np.inf)
        self.add(self.loads, 1.0, self.busy)
        self.add(self.loads[station, None], whole, self.local)
        self.add(self.loads[station, None], whole * has[..., MACRO], self.forwarded)
        self.add(self.loads[0], -own.cycles / self.unit_cycles[0] * has[..., MACRO], self.forwarded)

    def _add_speeds(self, trust: Floats) -> None:
        """A variable is a speed's change, as a share of that speed."""
        own, draft = self.own, self.now.draft
        faster_j = 2 * (self.local_j * draft.shares[..., LOCAL])[..., None] * ALL_LOCAL
        trust = trust * (draft.speeds > 0)
        self.faster = self.variables(faster_j * self.per_j, -trust, trust)
        rows = self.rows((own.used(draft.speeds) - 1).clip(max=0), np.inf)
        self.add(rows[own.cpu], -draft.speeds, self.faster)
        if own.is_allocated[STATION]:
            self.loads, self.unit_cycles = rows[: len(own.drop.stations)], own.drop.stations["cpu_hz"]

    def _whole_s(self, cpu: int) -> Floats:
        """What each whole task would take at its part's speed there, in the device's unit, or 0 with no part."""
        shares = self.now.draft.shares[..., cpu]
        whole: Floats = self.now.part_s[..., cpu] / (shares.clip(min=_TINY) * self.unit_s)
        return whole

    def _add_times(self) -> None:
        own, has, devices, unit_s = self.own, self.has, self.own.devices, self.unit_s
        weight = np.broadcast_to(devices["latency_weight"][:, None] * unit_s, own.bits.shape)
        time = self.variables(weight * self.per_j, 0, np.inf)
        late = self.variables(devices["penalty_per_s"] * unit_s[:, 0] * self.per_j, 0, np.inf)
        rows = self.rows(-np.inf, devices["deadline_s"] * (1 - 2 * MARGIN) / unit_s[:, 0])
        self.add(rows[:, None], 1.0, time)
        self.add(rows, -1.0, late)

        rows, whole = self.rows(np.where(has[..., LOCAL], 0, -np.inf), np.inf), own.cycles / devices["cpu_hz"][:, None]
        self.add(rows, 1.0, time)
        if own.is_allocated[LOCAL]:
            self.add(rows, -self._whole_s(LOCAL), self.local)
            self.add(rows, self.now.part_s[..., LOCAL] / unit_s, self.faster[..., LOCAL])
        else:
            self.add(rows[..., None], (-whole / unit_s)[:, None] * has[..., LOCAL, None], self.local[:, None])

        is_sent, station = has[..., STATION] | has[..., MACRO], own.station[:, None]
        per_sent, per_forwarded = self.whole_s / unit_s, own.bits * own.drop.backhaul_s_per_bit / unit_s
        if own.is_allocated[STATION]:
            per_sent = per_sent + self._whole_s(STATION)
            per_forwarded = per_forwarded + self._whole_s(MACRO) - self._whole_s(STATION)
        rows = self.rows(np.where(is_sent, per_sent, -np.inf), np.inf)
        self.add(rows, 1.0, time)
        self.add(rows, per_sent * is_sent, self.local)
        self.add(rows, -per_forwarded * has[..., MACRO], self.forwarded)
        self.add(rows, -self.upload_s / unit_s, self.slower[:, None])
        self.add(rows, -self.upload_s / unit_s * self.thinner[:, None], self.odds)
        for cpu, server in ((STATION, station), (MACRO, 0 * station)):
            if own.is_allocated[cpu]:
                self.add(rows, self.now.part_s[..., cpu] / unit_s, self.faster[..., cpu])
            else:
                self.add(rows, -self.unit_busy_s[server] / unit_s * has[..., cpu], self.busy[server])

    def _add_interference(self) -> None:
        now, own = self.now, self.own
        more: Ints = self.variables(now.upload_j * self.per_j, -np.inf, np.inf)  # nats
        rows = self.rows(np.zeros(len(more)), 0.0)
        self.add(rows, 1.0, more)
        self.add(rows[own.stronger], -1.0, more[own.weaker])
        self.add(rows[own.stronger], now.draft.nats[own.weaker], self.slower[own.weaker])
        headroom = np.log(own.top_snr.clip(min=_TINY) / np.expm1(self.nats)) - now.interference  # e-folds of power
        rows = self.rows(-np.inf, np.where(now.draft.nats > 0, headroom.clip(min=0), np.inf))
        self.add(rows, 1.0, more)
        self.add(rows, -self.steepness, self.slower)

    def step(self, highs: Any) -> _Step | None:
        if (optimum := self.solve(highs)) is None:
            return None
        now, draft, devices, values = self.now, self.now.draft, self.own.devices, optimum.values
        local, forwarded = values[self.local], values[self.forwarded]
        shares = np.stack([local, 1 - local - forwarded, forwarded], -1)
        shares = np.where(self.has & (shares > _NO_SHARE), shares, 0)
        shares /= shares.sum(-1, keepdims=True).clip(min=_TINY)
        band_share = float(np.clip(draft.band_share + self.per_odds * values[self.odds[0]], *self.share_range))
        late_s = (now.latency_s - devices["deadline_s"]).clip(min=0)
        time_j = (devices["latency_weight"] * now.latency_s + devices["penalty_per_s"] * late_s).sum()
        faster = values[self.faster]
        speeds = draft.speeds * (1 + faster) if faster.size else draft.speeds
        return _Step(
            draft=Draft(draft.station, shares, draft.nats / (1 + values[self.slower]), band_share, speeds),
            expected_j=now.cost - time_j - self.shares_j + optimum.cost / self.per_j,
            changes=np.concatenate(
                [(local - draft.shares[..., LOCAL]).ravel(), values[self.slower], values[self.odds], faster.ravel()]
            ),
            multipliers=optimum.duals[self.loads].clip(min=0) / (self.per_j * self.unit_cycles),
        )


class Polished(NamedTuple):
    best: Costed
    multipliers: Floats  # of each server's load


def polish(
    shop: Workshop, draft: Draft, share_range: tuple[float, float], cost_j: float, tolerance_j: float
) -> Polished:
    """It gives up where it would not come near this cost. Its steps may raise the cost on the way."""
    association, highs = Association(shop.drop, draft.station), programs.new_solver()
    best = now = association.costed(draft, repair=0.5)
    speeds = draft.speeds.size if association.is_allocated.any() else 0
    trust = np.full(association.bits.size + len(draft.station) + 1 + speeds, POLISH.first_trust)
    last, multipliers, is_ending = (
        _Step(draft, math.inf, np.zeros(len(trust)), np.zeros(0)),
        np.zeros(len(now.busy_s)),
        False,
    )
    for number in range(POLISH.most_steps + _LAST_STEPS):
        if shop.must_stop() or not min(cost_j, best.cost) > 0 or not math.isfinite(now.cost):
            break
        program = _Program(now, trust, share_range, len(draft.station) / min(cost_j, best.cost))
        shop.progress.work += WORK.program + WORK.row * program.row_count
        if (step := program.step(highs)) is None:
            break
        multipliers = multipliers if is_ending else step.multipliers
        now = association.costed(step.draft, repair=trust.max() / 2)
        best = now if now.cost < best.cost else best
        change_j = abs(last.expected_j - step.expected_j)
        is_ending = is_ending or change_j < tolerance_j or number >= POLISH.most_steps
        if step.expected_j - 4 * change_j > cost_j or (is_ending and best.cost < step.expected_j + tolerance_j):
            break
        trust = trust * np.where(step.changes * last.changes < 0, POLISH.after_a_turn, POLISH.after_no_turn)
        trust, last = trust.clip(max=0.5) * (0.1 if is_ending else 1), step
    return Polished(best, multipliers)
