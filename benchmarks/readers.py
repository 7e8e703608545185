"""The readers of tables, outputs and problem files: mutated files under a cap on memory, and time against size.

python -m benchmarks.readers tables outputs problems scaling
"""

import random
import resource
import signal
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

from benchmarks.running import run_parts
from torchlis.cli.problem_file import ProblemFile
from torchlis.cli.records import read_data, read_prior
from torchlis.files.outputs import read_outputs

SECONDS, HANG, MEMORY = 600, 5, 4 * 2**30
LONGEST_INSERT = 50_000  # characters: enough for a reader that is quadratic in a line to hang
NAMES = ["h1", "h 2", "y(1)"]
TABLES = [
    "name,value,std\nh1,1.5,0.1\nh2,,0.2\n",
    '# title\n"";"name";"value";"std"\n"1";"a;b";1,5;0,1\n"2";"c";2,5e3;1\n',
    "name distribution mean std low high\na normal 0 1 -1 NA\nb uniform NA NA 0 2\n",
    "name\tdistribution\tlog_mean\tlog_std\tvalue\tlow\na\tlognormal\t0\t1\t\t2\nb\tfixed\t\t\t3\t\n",
]
OUTPUTS = [
    "banner 3\nh1 [m] = 1.5\nh 2: 2.5D-01 m\ny(1),3\n",
    "time,h1,h 2,y(1)\ns,m,m,m\n10,1.5,2.5,3\n",
    "name,time,value\nh1,10,1.5\nh 2,10,2\ny(1),10,3\n",
    '{"out": {"h1": 1.5, "h 2": 2, "y": [3]}}\n',
    "&OUT H1=1.5, Y=2*3.0, 4 /\n",
    "done\n3\n1.500-2.250 3.0\n",
    "[1] 1.5 2.5\n[3] 4\n",
    "array([1.5, 2.5, 3. ])\n",
]
PROBLEMS = [
    'budget = 50\nseed = 1\nparameters = [{ name = "a", distribution = "normal", mean = 0, std = 1, low = -1 },\n'
    '{ name = "b", distribution = "gamma", shape = 2, rate = 1.5 }]\n'
    'observations = [{ name = "y", value = 1.2, std = 0.1 }]\n[model]\ncommand = ["./m", "{input}"]\ntimeout = 5\n'
]
PIECES = [*"\n\r\t ,;|\"'#!=:*&/\\[]{}().-+e0\0\ufeff²٣", "1e999", "nan", "inf", "9" * 400, "1e-400", "true", "name"]


def read_table(path: Path) -> None:
    (read_prior if b"distribution" in path.read_bytes() else read_data)(path.name, path.with_name("problem.toml"))


def mutate(samples: list[str], chance: random.Random) -> bytes:
    text = chance.choice(samples)
    for _ in range(chance.choice((1, 1, 2, 3, 8))):
        start, other = chance.randrange(len(text) + 1), chance.choice(samples)
        end, piece = start + chance.choice((0, 0, 1, 3, 20)), chance.choice(PIECES)
        repeats = chance.choice((2, 3, 30, 3000))
        splice = other[(first := chance.randrange(len(other))) : first + 30]
        inserted = chance.choice(("", piece, piece, splice, piece * repeats, text[start:end] * repeats))
        text = text[:start] + inserted[:LONGEST_INSERT] + text[end:]
    data = text.encode(chance.choice(("utf-8",) * 8 + ("utf-16", "cp1252")), "replace")
    return data if chance.random() < 0.95 else data[: chance.randrange(len(data) + 1)] + chance.randbytes(3)


def hung(*details) -> None:
    raise SystemError("the reader hangs")


def fuzz(samples: list[str], *readers) -> None:
    """Count what was read and what was refused with a cause, and show every other outcome once."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    signal.signal(signal.SIGPROF, hung)
    chance, outcomes, end = random.Random(0), Counter(), time.monotonic() + SECONDS
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "sample.txt")
        while time.monotonic() < end:
            path.write_bytes(data := mutate(samples, chance))
            signal.setitimer(signal.ITIMER_PROF, HANG)
            try:
                chance.choice(readers)(path)
                outcome = "read"
            except Exception as error:
                has_cause = isinstance(error, ValueError | OSError) and folder in str(error)
                outcome = "refused" if has_cause else f"{type(error).__name__}: {error!s:.40}"
                if not has_cause and outcome not in outcomes:
                    print(f"{error!r:.300} from {data!r:.600}", flush=True)
            signal.setitimer(signal.ITIMER_PROF, 0)
            outcomes[outcome] += 1
    print(dict(outcomes))


def tables() -> None:
    fuzz(TABLES, read_table)


def outputs() -> None:
    fuzz(OUTPUTS, partial(read_outputs, names=NAMES), partial(read_outputs, names=None))


def problems() -> None:
    fuzz(PROBLEMS, lambda path: ProblemFile(path).problem())


def scaling() -> None:
    """The time for 100,000 lines, over that for 10,000."""
    start = PROBLEMS[0].partition("observations")[0] + "observations = [\n"
    cases = {
        "table": ("name,value,std\n", "h{0},{0}.5,0.1\n", "", read_table),
        "log and outputs": ("", "step {0} residual 1e-3\n", OUTPUTS[0], partial(read_outputs, names=NAMES)),
        "bare outputs": ("", "{0}.5\n", "", partial(read_outputs, names=None)),
        "problem file": (start, '{{ name = "h{0}", value = 1.5, std = 1 }},\n', "]\n", ProblemFile),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (head, line, foot, read) in cases.items():
            path, seconds = Path(folder, "sample.txt"), []
            for size in 10_000, 100_000:
                path.write_text(head + "".join(map(line.format, range(size))) + foot)
                began = time.process_time()
                read(path)
                seconds.append(time.process_time() - began)
            print(f"{name}: {seconds[1]:.2f} s, {seconds[1] / seconds[0]:.1f} times as long")


if __name__ == "__main__":
    run_parts(__doc__, tables, outputs, problems, scaling)
