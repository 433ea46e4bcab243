"""Checking a day's figures over realisations against their tables. Nothing is played again."""

from collections.abc import Iterator

from derbid.agents.trading.assessment import Payoffs
from derbid.grid.validation import bad_input
from derbid.market.ensemble import Sample
from derbid.simulations.audit.copies import entry_faults, value_faults
from derbid.simulations.results.files import NUMBER, RESTORE, SUMMARY, typed
from derbid.simulations.results.saved import SavedResult

_CANDIDATES = {"sample": str, "mean": float, "standard_error": float, "cvar": float, "chosen": bool}


def stressed(saved: SavedResult) -> Payoffs | None:
    """The payoffs of stress.csv, if the day's bids have been stressed."""
    if "stress" not in saved.summary:
        return None
    if (sample := saved.entry("stress.sample", (str,))) not in (Sample.FITTED, Sample.FRESH):
        raise bad_input(saved.directory / SUMMARY, "stress.sample", "it is unknown", RESTORE)
    return saved.payoffs("stress", sample)


def stress_faults(saved: SavedResult) -> Iterator[str]:
    if (payoffs := stressed(saved)) is not None:
        yield from _figure_faults(saved, "stress", payoffs)
        if payoffs.in_sample != (saved.summary["stress"].get("seed") is None):
            yield "stress.seed does not fit stress.sample: only fresh realisations are drawn"
    elif saved.lists("stress"):
        yield "stress.csv has no entry in the summary"


def assessment_faults(saved: SavedResult) -> Iterator[str]:
    if saved.summary.get("uncertainty") is None:
        if saved.lists("realisations"):
            yield "realisations.csv has no entry in the summary"
        return
    entry = saved.entry("uncertainty", (dict,))
    samples = [each.value for each in Sample if each in entry]
    if set(saved.cells("realisations", ["sample"])["sample"]) != set(samples):
        yield "realisations.csv has other samples than the summary"
        return
    for sample in samples:
        key = f"uncertainty.{sample}"
        yield from _figure_faults(saved, key, saved.payoffs("realisations", sample))
        confidence = entry[sample]["confidence"]
        yield from value_faults("uncertainty.confidence", entry.get("confidence"), confidence)
    path = saved.directory / "candidates.csv"
    rows = typed(saved.cells("candidates", list(_CANDIDATES)), _CANDIDATES, path)
    chosen = rows[rows["chosen"]].astype(object).where(rows.notna(), None).to_dict("records")
    if len(chosen) != 1 or rows["sample"].nunique() > 1 or chosen[0]["sample"] not in samples:
        yield "candidates.csv does not name one chosen candidate, on one sample of the summary"
        return
    for fault in entry_faults(
        {str(k): x for k, x in chosen[0].items()}, entry[chosen[0]["sample"]]
    ):
        yield f"candidates.csv, the chosen one: {fault}"


def _figure_faults(saved: SavedResult, key: str, payoffs: Payoffs) -> Iterator[str]:
    given, confidence = saved.entry(key, (dict,)), saved.entry(f"{key}.confidence", NUMBER)
    if not 0 <= confidence < 1:
        raise bad_input(saved.directory / SUMMARY, f"{key}.confidence", "it is no share", RESTORE)
    true = payoffs.figures(confidence)
    del true["insecure"]  # those realisations have no rows
    if "missed_mwh" not in given and not true["missed_mwh"]:  # as in an older folder
        del true["missed_mwh"], true["misses_duty"]
    for name, value in true.items():
        yield from value_faults(f"{key}.{name}", given.get(name), value)
