"""The DSO's problem, (10)-(20), as one LP for each tap and choice of bank steps."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from pypower.api import makeYbus, ppoption, runpf
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, QD, REF, VM
from pypower.idx_gen import VG
from scipy.optimize import linprog

OCTAGON = np.exp(-1j * np.pi / 4 * np.arange(8))


@dataclass
class Reply:
    deviation: float
    hourly_cost: float


def renumbered(network):
    """With buses numbered from 0 and branches that are out of service left out, for PYPOWER."""
    place = {number: index for index, number in enumerate(network["bus"][:, BUS_I])}
    bus, branch = network["bus"].copy(), network["branch"][network["branch"][:, BR_STATUS] > 0]
    bus[:, BUS_I] = range(len(bus))
    branch[:, [F_BUS, T_BUS]] = np.vectorize(place.get)(branch[:, [F_BUS, T_BUS]])
    return place, bus, branch


class Feeder:
    """Outputs are dictionaries by unit name. Voltages leave the slack bus out."""

    def __init__(self, data):
        self.data, self.rules, self.base = data, data.settings["feeder"], data.feeder["baseMVA"]
        self.place, self.bus, branch = renumbered(data.feeder)
        self.inner = inner = self.bus[:, BUS_TYPE] != REF
        self.buses = data.feeder["bus"][inner, BUS_I].astype(int)
        self.banks = self.rules.get("capacitors", [])
        self.reactive_units = data.units("cdg", "pv")

        admittance = makeYbus(self.base, self.bus, branch)[0].toarray()
        impedance = np.linalg.inv(admittance[np.ix_(inner, inner)])
        self.idle = np.ones(len(inner), complex)  # at tap 1
        self.idle[inner] = -impedance @ admittance[inner][:, ~inner].ravel()
        self.response = np.zeros_like(admittance)  # at tap 1
        self.response[np.ix_(inner, inner)] = impedance / self.idle[inner].conj()
        self.currents, self.current_limits = self._limited_lines(branch)

    def _limited_lines(self, branch):
        given = {
            frozenset((self.place[limit["from"]], self.place[limit["to"]])): limit["mva"]
            for limit in self.rules.get("line_limits", [])
        }
        rows, limits = [], []
        for line in branch:
            start, end = int(line[F_BUS]), int(line[T_BUS])
            if mva := given.get(frozenset((start, end)), line[RATE_A]):
                row = np.zeros(len(self.bus), complex)
                row[start] = 1 / ((line[TAP] or 1) * np.exp(1j * np.radians(line[SHIFT])))
                row[end] = -1
                rows.append(row / complex(line[BR_R], line[BR_X]))
                limits.append(mva / self.base)
        return np.reshape(rows, (len(rows), len(self.bus))), np.array(limits)

    def settings(self):
        tap = self.rules["tap"]
        taps = np.arange(tap["min"], tap["max"] + tap["step"] / 2, tap["step"])
        steps = itertools.product(*(range(bank["steps"] + 1) for bank in self.banks))
        return itertools.product(taps, steps)

    def injection_mva(self, period, p_mw, q_mvar, steps):
        level = self.data.profile("feeder", "load_profile", period)
        power = -level * (self.bus[:, PD] + 1j * self.bus[:, QD])
        for unit in self.data.units():
            power[self.place[unit["bus"]]] += p_mw[unit["name"]] + 1j * q_mvar.get(unit["name"], 0)
        for bank, count in zip(self.banks, steps, strict=True):
            power[self.place[bank["bus"]]] += 1j * count * bank["step_mvar"]
        return power

    def linear_flow(self, tap, injection_mva):
        """Voltage magnitudes, and by how much each voltage and current limit is exceeded."""
        phasor = tap * self.idle + self.response @ injection_mva.conj() / (self.base * tap)
        voltage = phasor.real[self.inner]  # (A-7a)
        sides = np.outer(OCTAGON, self.currents @ phasor).real - self.current_limits
        low, high = self.rules["voltage_min"], self.rules["voltage_max"]
        return voltage, np.concatenate([low - voltage, voltage - high, sides.ravel()])

    def excesses(self, period, tap, steps, p_mw, q_mvar):
        """The second part of `linear_flow`, for outputs that are a model's expressions."""
        idle = dict.fromkeys(p_mw, 0.0)

        def at(active, reactive):
            return self.linear_flow(tap, self.injection_mva(period, active, reactive, steps))[1]

        rest = at(idle, {})
        terms = [(at(idle | {name: 1.0}, {}) - rest, p) for name, p in p_mw.items()]
        terms += [(at(idle, {name: 1.0}) - rest, q) for name, q in q_mvar.items()]
        return [sum(slopes[row] * x for slopes, x in terms) + rest[row] for row in range(len(rest))]

    def ac_voltages(self, tap, injection_mva):
        network = {key: np.copy(value) for key, value in self.data.feeder.items()}
        network |= {"version": "2", "baseMVA": self.base}
        network["bus"][:, PD], network["bus"][:, QD] = -injection_mva.real, -injection_mva.imag
        network["gen"][:, VG] = tap
        solved, converged = runpf(network, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
        assert converged
        return solved["bus"][self.inner, VM]

    def reactive_limits(self, p_mw):
        return np.array(
            [
                max(p_mw[unit["name"]], 0) * math.tan(math.acos(unit["power_factor"]))
                for unit in self.reactive_units
            ]
        )

    def reply(self, period, scenario, p_mw, tie=1e-8):
        """The least deviation and the least reactive cost within `tie` of it; None if insecure."""
        programs = {s: self._program(period, p_mw, *s) for s in self.settings()}
        units, buses = len(self.reactive_units), len(self.buses)
        deviation = np.r_[np.zeros(2 * units), np.ones(buses)]
        prices = [unit["reactive_cost"][scenario] for unit in self.reactive_units]
        found = {s: linprog(deviation, **program) for s, program in programs.items()}
        least = {setting: result.fun for setting, result in found.items() if result.success}
        if not least:
            return None
        best, costs = min(least.values()), []
        for setting in (setting for setting in least if least[setting] <= best + tie):
            program = programs[setting]
            program["A_ub"] = np.vstack([program["A_ub"], deviation])
            program["b_ub"] = np.append(program["b_ub"], best + tie)
            cheapest = linprog(np.r_[prices, prices, np.zeros(buses)], **program)
            costs.append(cheapest.fun)
        return Reply(best, min(costs))

    def _program(self, period, p_mw, tap, steps):
        """Columns: reactive power given, reactive power taken, and each bus's deviation."""

        def flow(q_mvar):
            voltage, excess = self.linear_flow(tap, self.injection_mva(period, p_mw, q_mvar, steps))
            return np.concatenate([voltage - 1, 1 - voltage, excess])

        rest, buses = flow({}), len(self.buses)
        slopes = [flow({unit["name"]: 1.0}) - rest for unit in self.reactive_units]
        slopes = np.reshape(slopes, (len(slopes), len(rest))).T
        deviations = -np.eye(len(rest), buses) - np.eye(len(rest), buses, -buses)
        limits = [(0, limit) for limit in self.reactive_limits(p_mw)]
        return {
            "A_ub": np.hstack([slopes, -slopes, deviations]),
            "b_ub": -rest,
            "bounds": limits * 2 + [(0, None)] * buses,
        }
