"""Many runs on one ledger at once, of which some are killed. tests/runners repeats this on a bucket."""

import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import beam_partition as bp
from beam_partition.engine.threads import ThreadedDriver
from beam_partition.privacy.budgets.ledger import parsed
from beam_partition.privacy.budgets.ledger_file import LedgerFile

RUNS, KILLED, REFUSED = 24, 8, 3
SHARES = {
    "eighths": lambda ledger, run: bp.SharedBudget(1, 1e-5, ledger=ledger).share(1 / 8),
    "periods": lambda ledger, run: bp.PeriodicBudget(1, 1e-5, 12, ledger=ledger).period(run % 12 + 1),
}


def entries_of(ledger):
    file = LedgerFile.at(ledger)
    return parsed(file, file.read()).entries


def assert_never_overspent(ledger, folder):
    """Of 24 runs that each want an eighth, 8 are killed, so enough are left to spend the whole."""
    drawn, codes = race("eighths", ledger, folder)
    assert [entry.fraction for entry in entries_of(ledger)] == [1 / 8] * 8
    assert codes.count(0) <= len(drawn) <= 8
    assert set(codes) <= {0, REFUSED, -signal.SIGKILL} and codes.count(REFUSED) >= 8


def assert_no_period_is_spent_twice(ledger, folder):
    drawn, codes = race("periods", ledger, folder)
    assert sorted(entry.period for entry in entries_of(ledger)) == list(range(1, 13))
    assert 4 <= len(drawn) == len({run % 12 for run in drawn})
    assert set(codes) <= {0, REFUSED, -signal.SIGKILL}


def race(kind, ledger, folder):
    """Returns the runs that got as far as their rows, and the exit code of every run."""
    command = [
        sys.executable,
        "-m",
        __name__,
        kind,
        str(ledger),
        str(folder),
    ]  # It has no threads, so it can fork.
    codes = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1], timeout=200))
    return [int(path.suffix[1:]) for path in Path(folder).glob("drawn.*")], codes


def main(kind, ledger, folder):
    shares = [SHARES[kind](ledger, run) for run in range(RUNS)]
    assert all(share.source.renyi for share in shares)  # It loads all that a run needs.
    (wait, go), children = os.pipe(), []
    for run, share in enumerate(shares):
        if (child := os.fork()) == 0:
            signal.alarm(150)
            os.close(go)
            os.read(wait, 1)
            os._exit(one_run(run, share, folder))
        children.append(child)
    os.close(go)
    pauses = random.Random(0)
    for child in children[:KILLED]:
        time.sleep(pauses.uniform(0, 1 if "://" in ledger else 0.03))
        os.kill(child, signal.SIGKILL)
    print(json.dumps([os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]))


def one_run(run, share, folder):
    def note(*_, **__):
        Path(folder, f"drawn.{run}").touch()
        time.sleep(100 * (run < KILLED))
        return [], None

    ThreadedDriver.run = note
    try:
        bp.select_partitions([(1, "a")], budget=share, strategy="weighted-gaussian")
    except Exception as error:
        return REFUSED if "overspent" in str(error) or "already spent" in str(error) else 1
    return 0


if __name__ == "__main__":
    main(*sys.argv[1:])
