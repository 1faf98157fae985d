"""Eq. 1-17 as printed, in plain loops. It shares no code with the product."""

import math


def as_lists(batch, drop=0):
    return {name: values if isinstance(values, str) else values[drop].tolist() for name, values in vars(batch).items()}


def uplink_rate(s, d, i, band):
    j = d["station"][i]
    gain, heads = [row[j] for row in s["gain"]], d["station"].count(j)
    received = d["power_w"][i] * gain[i]
    if s.get("access") == "dedicated":
        return s["bandwidth_hz"] / len(gain) * math.log1p(received / s["noise_w"]) / math.log(2)
    if s.get("access") == "noma":
        order = sorted((m for m, own in enumerate(d["station"]) if own == j), key=lambda m: (-gain[m], m))
        interference = sum(d["power_w"][m] * gain[m] for m in order[order.index(i) + 1 :])
        return band * math.log1p(received / (s["noise_w"] + interference)) / math.log(2)
    antennas = s["antennas"][j] if "antennas" in s else 1
    streams = min(heads, max(antennas - 1, 1))
    return band * streams / heads * math.log1p(max(antennas - streams, 1) * received / s["noise_w"]) / math.log(2)


def evaluate(s, d):
    devices, tasks, small_cells = len(s["gain"]), range(len(s["task_bits"][0])), len(s["gain"][0]) - 1
    station, c, share = d["station"], s["task_cycles_per_bit"], d["macro_band_share"]

    def at_macro(i, k):
        return (d["offloaded_bits"] if station[i] == 0 else d["forwarded_bits"])[i][k] * c[i][k]

    def at_small_cell(i, k):
        return 0 if station[i] == 0 else (d["offloaded_bits"][i][k] - d["forwarded_bits"][i][k]) * c[i][k]

    def speed(name, i, k, cycles, all_cycles, cpu_hz):
        is_given = name in d and s.get("device_cpu" if name == "local_hz" else "server_cpu") == "allocated"
        return d[name][i][k] if is_given else cycles / all_cycles * cpu_hz

    def computing_time(name, i, k, cycles, all_cycles, cpu_hz):
        return cycles / speed(name, i, k, cycles, all_cycles, cpu_hz) if cycles else 0

    macro_load = sum(at_macro(i, k) for i in range(devices) for k in tasks)
    local_j, station_j, latencies = 0, 0, []
    for i, j in enumerate(station):
        rate = uplink_rate(s, d, i, (share if j == 0 else max(1 - share, 1e-20) / small_cells) * s["bandwidth_hz"])
        load = sum(at_small_cell(m, k) for m in range(devices) for k in tasks if station[m] == j)
        local = [(s["task_bits"][i][k] - d["offloaded_bits"][i][k]) * c[i][k] for k in tasks]
        latencies.append(0)
        for k in tasks:
            if local[k]:
                hz = speed("local_hz", i, k, local[k], sum(local), s["device_cpu_hz"][i])
                local_j += s["switched_capacitance"] * local[k] * hz**2
            upload = d["offloaded_bits"][i][k] / rate if d["offloaded_bits"][i][k] else 0
            backhaul = 0 if j == 0 else d["forwarded_bits"][i][k] / s["backhaul_bps"]
            remote = upload + backhaul
            remote += computing_time("small_cell_hz", i, k, at_small_cell(i, k), load, s["station_cpu_hz"][j])
            remote += computing_time("macro_hz", i, k, at_macro(i, k), macro_load, s["station_cpu_hz"][0])
            latencies[i] += max(remote, computing_time("local_hz", i, k, local[k], sum(local), s["device_cpu_hz"][i]))
            station_j += d["power_w"][i] * upload + s["backhaul_power_w"] * backhaul
            station_j += at_small_cell(i, k) * s["station_joule_per_cycle"][j]
            station_j += at_macro(i, k) * s["station_joule_per_cycle"][0]
    late = [max(0, latency - deadline) for latency, deadline in zip(latencies, s["deadline_s"], strict=True)]
    penalty = sum(alpha * seconds for alpha, seconds in zip(s["penalty_per_s"], late, strict=True))
    weighted = sum(w * seconds for w, seconds in zip(s.get("latency_weight", [0] * devices), latencies, strict=True))
    return {
        "fitness": -(local_j + station_j + weighted + penalty),
        "latency_cost": weighted,
        "energy_j": local_j + station_j,
        "station_energy_j": station_j,
        "penalty": penalty,
        "support_ratio": late.count(0) / devices,
        "latency_s": latencies,
    }
