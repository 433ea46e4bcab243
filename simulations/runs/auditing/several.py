"""Checking the folders that set runs side by side: comparisons, sweeps and studies."""

from collections.abc import Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from derbid.grid.validation import bad_input, listing
from derbid.market.risk import RISK
from derbid.simulations.audit.copies import entry_faults, table_faults, value_faults
from derbid.simulations.case import SOLE
from derbid.simulations.options import Options
from derbid.simulations.results.files import (
    RESTORE,
    SUMMARY,
    is_folder_name,
    read_cells,
    read_summary,
    require_keys,
)
from derbid.simulations.results.saved import Editions, SavedResult
from derbid.simulations.runs import record
from derbid.simulations.runs.auditing.days import RunAudit, foresight_faults
from derbid.simulations.runs.auditing.findings import Audit
from derbid.simulations.runs.facts import run_facts
from derbid.simulations.runs.study import cases_of, study_row
from derbid.simulations.runs.sweep_table import sweep_row
from derbid.simulations.runs.variations import Variations


def _folders(audit: Audit, summary: Mapping[str, Any], key: str) -> dict[str, Path]:
    require_keys(summary, {key: (dict,)}, path := audit.root / SUMMARY)
    names = list(summary[key].values())
    if not names or not all(map(is_folder_name, names)) or len(set(names)) < len(names):
        raise bad_input(path, key, "these are not the names of its folders", RESTORE)
    return {name: audit.root / folder for name, folder in summary[key].items()}


def check_comparison(audit: Audit, summary: Mapping[str, Any]) -> None:
    root, case = audit.root, audit.editions.case
    listed = read_cells(root / "comparison.csv", ["day"])
    dates = sorted(set(listed["day"]))
    runs = {
        n: RunAudit(audit, each, dates)
        for n, each in _folders(audit, summary, "strategies").items()
    }
    for run in runs.values():
        run.check()
    audit.heading(root, summary, case)
    if audit.failures:
        return
    first = next(iter(runs.values()))
    if any(run.dates != first.dates for run in runs.values()):
        audit.fail(root, ["the strategies have not played the same days"])
    if not case.aggregators:
        days = [case.day(date or None) for date in first.dates]
        audit.fail(root, entry_faults(summary, run_facts(case, days)))
        for name, run in runs.items():
            own = run.members[SOLE]
            played = value_faults("strategy", own.summary.get("strategy", name), name)
            audit.fail(own.folder, played)
            audit.fail(root, foresight_faults(summary, own.table()))
    true = record.compared({name: run.table() for name, run in runs.items()})
    if any(run.restressed for run in runs.values()) and "mean_profit" in listed:
        audit.warnings.append(
            "bids were stressed again after the comparison, so its figures over realisations are "
            "not checked"
        )
    elif audit.stress and "mean_profit" in listed:
        confidence = next((run.confidence for run in runs.values() if run.payoffs), RISK.confidence)
        true = record.with_leads(true, {n: run.payoffs for n, run in runs.items()}, confidence)
    keys = [key for key in ("strategy", "aggregator", "day") if key in true]
    audit.fail(root, table_faults(root / "comparison.csv", true, keys, first.required))


def check_sweep(audit: Audit, summary: Mapping[str, Any]) -> None:
    root, variations, rows = audit.root, Variations(audit.editions.case), []
    require_keys(summary, {"runs": (list,), "values": (list,)}, root / SUMMARY)
    for name, values in zip_longest(summary["runs"], summary["values"]):
        if not is_folder_name(name) or not isinstance(values, dict):
            raise bad_input(root / SUMMARY, "runs", "they do not fit the values", RESTORE)
        variations.check(list(values))
        run = RunAudit(
            attrs.evolve(audit, editions=Editions(variations.case_with(values))), root / name
        )
        run.check()
        rows.append(sweep_row(run.table(), name))
        audit.fail(root, value_faults("keys", summary.get("keys"), list(values)))
        dates = run.dates
    audit.heading(root, summary, case := audit.editions.case)
    if rows and not audit.failures:
        facts = run_facts(case, [case.day(date or None) for date in dates])
        audit.fail(root, entry_faults(summary, facts | {"days": len(dates)}))
        true = pd.concat([pd.DataFrame(summary["values"]), pd.DataFrame(rows)], axis=1)
        audit.fail(root, table_faults(root / "sweep.csv", true.drop(columns="error"), ["folder"]))


def check_study(audit: Audit, summary: Mapping[str, Any]) -> None:
    root, case, rows = audit.root, audit.editions.case.sole(), []
    folders = _folders(audit, summary, "cases")
    listed = list(read_cells(root / "study.csv", ["case"])["case"])
    date = read_summary(next(iter(folders.values())) / SUMMARY).get("day")
    cases = cases_of(case, case.day(date), Options())
    if summary["cases"] != {name: name for name in cases}:
        fault, fix = f"they are not {listing(cases)}", "Name the case that was studied"
        raise bad_input(root / SUMMARY, "cases", fault, fix)
    for name, (variant, options) in cases.items():
        if name not in listed and not (folders[name] / SUMMARY).exists():
            audit.warnings.append(f"the study ended before {name} was solved")
            continue
        saved = SavedResult(variant, folders[name])
        true = {"day": date, "security_check": options.security}
        audit.fail(saved.directory, entry_faults(saved.summary, true))
        if audit.day(saved, saved.directory):
            row = study_row(saved.summary, saved.table("voltages"), saved.claim().award)
            rows.append({"case": name} | row)
    audit.heading(root, summary, case)
    if rows and not audit.failures:
        table = pd.DataFrame(rows).astype({"ac_secure": "boolean"})
        audit.fail(root, table_faults(root / "study.csv", table, ["case"]))
