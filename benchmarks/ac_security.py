"""Judge `--ac-secure` by PYPOWER, against a plain solve and the smallest uniform margin.

Needs the `test` extra. It exits with 1 if an AC-secure result breaks a limit.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from pypower.idx_bus import BS, BUS_I

from derbid.simulations import BUNDLED_CASES, Result, solve

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from builders import as_case, bundled_data
from feeders import smallest_margins
from oracle.ac_flow import ac_flows, kept
from oracle.files import CaseData

VARIANTS = ("meshed", "shunts", "overvoltage")


def case_data(name: str) -> CaseData:
    """A bundled case, or four hours of an ieee30 case on a changed feeder."""
    if name not in VARIANTS:
        return bundled_data(name)
    data = bundled_data("ieee30-voltage" if name == "overvoltage" else "ieee30-congested")
    feeder, first = data.feeder, 11 if name == "overvoltage" else 17
    data.profiles = data.profiles.iloc[first : first + 4]
    if name == "meshed":
        tie = [8, 26, 0.1, 0.12, 0, 0, 0, 0, 0, 0, 1, -360, 360]
        feeder["branch"] = np.vstack([feeder["branch"], tie])
    elif name == "shunts":
        feeder["bus"][np.isin(feeder["bus"][:, BUS_I], [5, 24]), BS] = 0.6
    else:
        for pv in data.units("pv"):
            pv |= {"capacity_mw": 10.0, "power_factor": 1.0}
    return data


def describe(label: str, data: CaseData, result: Result) -> bool:
    flows = ac_flows(data, result.tables())
    current = flows["current"].max()
    print(
        f"  {label:<10} profit {result.profit:11,.2f}  bound {result.bound:11,.2f}  "
        f"{result.status.value:<10} {result.seconds:6.1f} s  "
        f"{(~kept(flows)).sum():2} of {len(flows)} checks broken  "
        f"worst excess {flows['voltage'].max():+.5f} p.u."
        + (f", {current:+.3%} of a line limit" if current > -1 else ""),
        flush=True,
    )
    return bool(kept(flows).all())


def compare(name: str, margin: bool, **options: float) -> bool:
    data = case_data(name)
    print(name, flush=True)
    plain = solve(as_case(data), solver="highs", **options)
    describe("plain", data, plain)
    secure = solve(as_case(data), solver="highs", ac_secure=True, **options)
    passed = describe("ac-secure", data, secure)
    rounds = secure.summary()["ac_cost"]["rounds"]
    print(f"  {rounds} rounds, {secure.seconds / plain.seconds:.2f} times the plain solve's time")
    if margin:
        steps, uniform = smallest_margins(
            data, lambda tightened: solve(as_case(tightened), solver="highs", **options)
        )
        describe("margin", data, uniform)
        print(
            f"  margins: voltage_min +{steps[0] / 1e3}, voltage_max -{steps[1] / 1e3}, lines "
            f"-{steps[2]}%; ac-secure earns {secure.profit - uniform.profit:+,.2f}"
        )
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*BUNDLED_CASES, *VARIANTS])
    parser.add_argument("--gap", type=float, default=0.03)
    parser.add_argument("--time-limit", type=float, default=900.0, help="for each solve")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--no-margin", action="store_true", help="skip the uniform margin")
    options = vars(parser.parse_args())
    names, margin = options.pop("cases"), not options.pop("no_margin")
    passed = [compare(name, margin and not name.startswith("grid500"), **options) for name in names]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
