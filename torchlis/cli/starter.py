"""`torchlis init`: a working example to start from."""

import json
import math
import random
import shlex
import sys
from pathlib import Path

_PROBLEM = """\
budget = 200  # model runs at most
seed = 0
parameters = "parameters.csv"
observations = "observations.csv"

[model]
command = [PYTHON, "model.py", "{input}", "{output}"]  # any program; no shell reads this
timeout = 60  # seconds for each run
workers = 2  # runs side by side
id = "v1"  # change it with the model, so that its old runs are not used
"""
_PARAMETERS = """\
name,distribution,mean,std,low,high,log_mean,log_std
room,normal,20,5,,,,
start,uniform,,,60,100,,
rate,lognormal,,,,,-3,0.7
"""
_MODEL = '''\
"""A cup of tea cools down. Put your own program in place of this one."""

import math
import sys

# The input file has one number on each line, in the order of parameters.csv.
with open(sys.argv[1]) as file:
    room, start, rate = map(float, file)

# Write a name and a number on each line, or bare numbers in the order of observations.csv.
with open(sys.argv[2], "w") as file:
    for minute in range(5, 65, 5):
        print(f"minute_{minute}", room + (start - room) * math.exp(-rate * minute), file=file)
'''


def run_init(folder: Path) -> None:
    """Write a problem file, its two tables and a model. The data are simulated."""
    noise = random.Random(0)
    data = [f"minute_{t},{22 + 63 * math.exp(-0.04 * t) + noise.gauss(0, 0.5):.2f},0.5\n" for t in range(5, 65, 5)]
    files = {
        "problem.toml": _PROBLEM.replace("PYTHON", json.dumps(sys.executable, ensure_ascii=False)),
        "parameters.csv": _PARAMETERS,
        "observations.csv": "# Simulated with room = 22, start = 85 and rate = 0.04.\nname,value,std\n" + "".join(data),
        "model.py": _MODEL,
    }
    if taken := [name for name in files if (folder / name).exists()]:
        raise ValueError(f"{folder / taken[0]} exists already, and nothing was written. Name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    print(f"Wrote {', '.join(files)} in {folder}. Next:")
    print(" ", shlex.join(["torchlis", "solve", str(folder / "problem.toml"), "--out", str(folder / "results")]))
