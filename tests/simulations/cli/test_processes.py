"""Real processes: Ctrl-C, the time limit and a kill leave no worker behind."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

from builders import hours_of
from derbid.simulations import verify
from derbid.simulations.results.files import check_writable

pytestmark = pytest.mark.skipif(os.name != "posix", reason="signals go to a process group")

PATIENCE_SECONDS = 120

# The clock runs out as soon as there is an answer, so the speed of the machine does not matter.
HURRIED = """
import time
from derbid.simulations import load_case, solve

monotonic, jump = time.monotonic, [0]
time.monotonic = lambda: monotonic() + jump[0]

def hurry(now):
    if now.profit > float("-inf"):
        jump[0] = 1e6

case = load_case({source!r})
solve(case, gap=0, method="rbrd", time_limit=1e5, workers=2, progress=hurry).save("out")
"""

INTERRUPTED_EARLY = """
import os, signal, sys

def interrupt(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        os.killpg(0, signal.SIGINT)

sys.addaudithook(interrupt)
from derbid.simulations.cli import main
main()
"""


@pytest.fixture(scope="module")
def case():
    """Quick to answer, but far too hard for RBRD to close its gap."""
    return hours_of("ieee30-voltage", 11, 3)


def members_of(group):
    """The live processes in a process group, orphans included."""
    found = []
    for process in psutil.process_iter():
        try:
            if os.getpgid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
        except (ProcessLookupError, psutil.NoSuchProcess):
            continue
    return found


@contextmanager
def python(folder, *arguments):
    """Runs Python in a process group of its own, which must be empty in the end."""
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # even under nohup or &
    ) as process:
        try:
            yield process
            deadline = time.monotonic() + PATIENCE_SECONDS
            while members_of(process.pid) and time.monotonic() < deadline:
                time.sleep(0.05)
            assert members_of(process.pid) == []
        finally:
            for member in members_of(process.pid):
                member.kill()


def solving(folder, case):
    flags = "--gap 0 --method rbrd --workers 2 --time-limit 3600 --out out"
    return python(folder, "-m", "derbid.simulations", "solve", case.source, *flags.split())


def wait_for_progress(process, pattern):
    assert any(re.search(pattern, line) for line in process.stderr)
    others = [each for each in members_of(process.pid) if "--process-name" in each.cmdline()]
    assert len(others) == 1, "two workers are the command and one more process"


def assert_verified(case, folder, process, status):
    _, errors = process.communicate(timeout=PATIENCE_SECONDS)
    assert process.returncode == 0, errors
    assert "Traceback" not in errors
    assert json.loads((folder / "out" / "summary.json").read_text())["status"] == status
    assert verify(case, folder / "out").failures == ()


@pytest.mark.slow
def test_ctrl_c_keeps_the_best_result_so_far(case, tmp_path):
    with solving(tmp_path, case) as process:
        wait_for_progress(process, r"profit \d")
        os.killpg(process.pid, signal.SIGINT)
        assert_verified(case, tmp_path, process, "interrupted")


@pytest.mark.slow
@pytest.mark.parametrize(
    "module", [pytest.param("loky.backend.popen_loky_posix", marks=pytest.mark.slow), "pandas"]
)
def test_ctrl_c_as_the_command_or_its_worker_starts_gives_one_line(tmp_path, module):
    script = INTERRUPTED_EARLY.format(module=module)
    with python(tmp_path, "-c", script, "simulate", "zone", "--workers", "2") as process:
        _, errors = process.communicate(timeout=PATIENCE_SECONDS)
    assert (process.returncode, errors) == (4, "error: Interrupted.\n")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_time_limit_keeps_the_best_result_in_a_script_with_no_main_guard(case, tmp_path):
    (tmp_path / "script.py").write_text(HURRIED.format(source=case.source))
    with python(tmp_path, "script.py") as process:
        assert_verified(case, tmp_path, process, "time_limit")


def test_workers_end_themselves_when_their_parent_is_killed(case, tmp_path):
    with solving(tmp_path, case) as process:
        wait_for_progress(process, "market")
        process.kill()
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".derbid.lock"]
    check_writable(tmp_path / "out")  # nobody holds that lock, so it goes
    assert not list((tmp_path / "out").iterdir())
