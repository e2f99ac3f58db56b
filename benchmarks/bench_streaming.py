"""`filtersmith run` on long files: its time, and its peak memory, as the rows grow tenfold.

Give other numbers of rows as arguments. It needs Linux or macOS, and 400 bytes of disk for a row.
"""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import show

CASES = {
    "CSV to CSV": ["log.csv", "-o", "out.csv"],
    "CSV to CSV, by timestamps": ["stamped.csv", "-o", "out.csv", "--time", "time"],
    "Parquet to Parquet": ["log.parquet", "-o", "out.parquet"],
    "CSV to CSV, smoothed": ["log.csv", "-o", "out.csv", "--smooth"],
}


def write_logs(rows: int) -> None:
    """A heater's log with one reading in twenty missing, and the answer for its last row."""
    import numpy as np
    import polars as pl

    import filtersmith as fs
    import filtersmith_runtime as rt

    fs.build("heater", "heater")
    rng, k = np.random.default_rng(0), np.arange(rows)
    u = (50 + 50 * np.sin(k / 50)).round(1)
    y = (40 + 10 * np.sin(k / 50 - 1) + rng.normal(0, 0.1, rows)).round(2)
    y[rng.random(rows) < 0.05] = np.nan
    log = pl.DataFrame({"T1": y, "Q1": u}).fill_nan(None)
    log.write_csv("log.csv")
    log.write_parquet("log.parquet")
    stamps = np.datetime64("2025-01-01", "ms") + 1000 * k
    log.insert_column(0, pl.Series("time", stamps)).write_csv("stamped.csv")
    Path("expected").write_text(str(rt.load("heater").run(y, u)["Th"][-1]))


def check(output: str, rows: int) -> None:
    import polars as pl

    table = (pl.scan_csv if output.endswith("csv") else pl.scan_parquet)(output)
    count, last = table.select(pl.len(), pl.col("Th").last()).collect().row(0)
    assert count == rows and abs(last - float(Path("expected").read_text())) < 1e-8


def apart(work, *arguments) -> None:
    """A child starts with its parent's peak memory, so the parent must stay small."""
    process = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    process.start()
    process.join()
    assert process.exitcode == 0


def measure(arguments: list[str]) -> tuple[float, float]:
    """The seconds and the megabytes of one command, from its start to its exit."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "filtersmith", "run", "heater", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0, command
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - started, usage.ru_maxrss * unit / 1e6


if __name__ == "__main__":
    for rows in map(int, sys.argv[1:] or [10**6, 10**7]):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            apart(write_logs, rows)
            for case, arguments in CASES.items():
                seconds, megabytes = measure(arguments)
                apart(check, arguments[2], rows)
                show(f"{case}, {rows:,} rows", f"{seconds:.1f} s, {megabytes:.0f} MB")
