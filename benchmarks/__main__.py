"""`python benchmarks [NAME ...]` runs each bench_NAME.py here, alone and on one thread."""

import os
import subprocess
import sys
from pathlib import Path

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

scripts = {path.stem[6:]: path for path in sorted(Path(__file__).parent.glob("bench_*.py"))}
if strangers := set(sys.argv[1:]) - scripts.keys():
    sys.exit(f"There is no benchmark {sorted(strangers)}. There are {list(scripts)}.")
failed = []
for name in sys.argv[1:] or scripts:
    print(name, flush=True)
    if subprocess.run([sys.executable, scripts[name]], env=os.environ | ONE_THREAD).returncode:
        failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
