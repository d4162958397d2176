"""Runs one benchmark by its name: python bench NAME [ARGUMENT ...]"""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
SCRIPTS = {path.stem: path for path in sorted(HERE.glob("*/*.py")) if '"__main__"' in path.read_text()}

if len(sys.argv) < 2 or sys.argv[1] not in SCRIPTS:
    sys.exit(f"{__doc__}\nNAME is one of {', '.join(SCRIPTS)}")
shared = [HERE / "solver", HERE.parent / "tests" / "support", *filter(None, [os.environ.get("PYTHONPATH")])]
environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, shared))}
sys.exit(subprocess.call([sys.executable, SCRIPTS[sys.argv[1]], *sys.argv[2:]], env=environment))
