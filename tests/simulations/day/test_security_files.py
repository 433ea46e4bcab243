"""An AC-secure result folder, checked from its files alone."""

import json
import shutil

import pandas as pd
import pytest

import feeders
from builders import as_case, write_case
from derbid.grid import InputError
from derbid.simulations import verify
from feeders import solved


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data, root = feeders.congested(), tmp_path_factory.mktemp("saved")
    solved(data).save(root / "plain")
    solved(data, ac_secure=True).save(root / "secure")
    return as_case(data), root


@pytest.fixture
def copied(saved, tmp_path):
    case, root = saved
    shutil.copytree(root, tmp_path / "copy")
    return case, tmp_path / "copy" / "plain", tmp_path / "copy" / "secure"


def change_summary(folder, **changes):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def change_table(path, **changes):
    pd.read_csv(path).assign(**changes).to_csv(path, index=False)


def failures(case, folder):
    return "\n".join(map(str, verify(case, folder).failures))


def test_the_command_solves_and_verifies(derbid):
    case = write_case(feeders.congested())
    plain = derbid("solve", case, "--gap", 0.03, "--workers", 1, "--out", "out")
    assert "Warning: the AC flow breaks" in plain.stdout
    assert "Warning: the AC flow breaks" in derbid("verify", case, "out").stdout
    secure = derbid("solve", case, "--ac-secure", "--gap", 0.03, "--workers", 1, "--out", "out")
    for words in ("for the corrected model", "AC security cost", "keeps every", "Limits that bind"):
        assert words in secure.stdout
    checked = derbid("verify", case, "out")
    assert (checked.exit_code, "Warning" in checked.stdout + secure.stdout) == (0, False)


def test_a_plain_result_cannot_pass_for_a_secure_one(copied):
    case, plain, secure = copied
    assert failures(case, plain) == failures(case, secure) == ""
    change_summary(plain, ac_secure=True)
    assert "ac_secure is given as True" in failures(case, plain)
    shutil.copy(secure / "corrections.csv", plain)
    change_table(plain / "corrections.csv", tightened_by=0.0)
    change_summary(plain, ac_corrected=True)
    assert "security: the AC flow breaks" in failures(case, plain)


def test_the_replies_must_be_those_of_the_saved_corrections(copied):
    case, _, secure = copied
    change_table(secure / "corrections.csv", tightened_by=lambda table: 2 * table["tightened_by"])
    assert "security: period 1" in failures(case, secure)
    (secure / "corrections.csv").unlink()
    with pytest.raises(InputError, match=r"corrections\.csv"):
        verify(case, secure)


def test_a_wrong_current_is_found(copied):
    case, _, secure = copied
    change_table(secure / "currents.csv", ac_mva=lambda table: 0.99 * table["ac_mva"])
    assert "ac_mva at line 2-3" in failures(case, secure)


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("violations", lambda table: table.iloc[:0], "is missing"),
        ("violations", lambda table: table.assign(excess=table["excess"] / 2), "excess at element"),
        ("voltage_limits", lambda table: table.assign(min_pu=0.9), "min_pu at bus"),
        ("sales", lambda table: table.assign(up_mw=table["up_mw"] + 0.01), "up_mw at unit"),
    ],
)
def test_a_table_that_follows_from_the_schedule_cannot_be_changed(copied, name, change, words):
    case, plain, _ = copied
    change(pd.read_csv(plain / f"{name}.csv")).to_csv(plain / f"{name}.csv", index=False)
    assert words in failures(case, plain)


def test_a_secure_result_cannot_be_given_violations(copied):
    case, plain, secure = copied
    shutil.copy(plain / "violations.csv", secure)
    assert "does not belong there" in failures(case, secure)
