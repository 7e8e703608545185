"""The readers of all files that users write: mutated files under a cap on memory, and time against size.

python -m benchmarks.readers tables outputs problems controls templates instructions covariances dates scaling
"""

import random
import resource
import signal
import struct
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.running import run_parts
from torchlis.cli.problem_file import ProblemFile
from torchlis.cli.records import name_outputs, read_data, read_prior
from torchlis.external.deck import Deck
from torchlis.files.instructions import Instructions
from torchlis.files.outputs import read_outputs
from torchlis.pest.case import read_pest

SECONDS, HANG, MEMORY = 600, 5, 4 * 2**30
LONGEST_INSERT = 50_000  # characters: enough for a reader that is quadratic in a line to hang
NAMES = ["h1", "h 2", "y(1)"]
TABLES = [
    "name,value,std\nh1,1.5,0.1\nh2,,0.2\nh3,<0.05,0.1\n",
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
CASE = {
    "m.tpl": "ptf ~\nk = ~a       ~ ~b   ~\n~c      ~ ° ~d" + 30 * " " + "~\n",
    "m.ins": "pif @\n@heads@ !h1! w !h2!\nl1 @=@ (q)6:8 t12\n& !dum! [z]18:22\n",
    "m.out": "run 1\nheads 1.5  x 2.5D0\nflow=3.25 ° 7    -4.5\n",
    "par.csv": "parnme,partrans,parval1,parlbnd,parubnd,pargp\na,none,1,-9,9,g\nb,log,2,1,9,g\nc,none,1,0,2,g\n"
    "d,fixed,1,,,g\n",
    "obs.csv": "name;value;weight;group;less_than\nh1;1;2;h;\nh2;-999;1;h;3\nq;3;1;g_q;\nz;0;0;h;\n",
    "p.cov": "2 2 1\n4 1\n1 2\n* row and column names\na\nb\n",
}
COMMAND = f'* model command line\n"{sys.executable}" m.py > log\n'
CONTROLS = [
    "pcf\n* control data\nrestart estimation\n4 4 1 1 2\n1 1 single point\n* parameter data\n"
    "a none relative 1 -9 9 g 1 0 1\nb log factor 2 1e-1 1D3 g 1 0 1\nc fixed factor 3 0 0 g 2 -1 1\n"
    "d tied factor 5 0 0 g 1 0 1\nd a\n* observation groups\nh\nless\n* observation data\nh1 1 2 h\nh2 2 1 h\n"
    f"q 3 1 less\nz 0 0 h\n{COMMAND}* model input/output\nm.tpl m.in\nm.ins m.out\n"
    "* prior information\np 1 * a\n& - 2 * log(b) = 3 1 h\n++parcov(p.cov) ++ies_num_reals(5)\n",
    "pcf version=2\n* control data keyword\npar_sigma_range 6\ntie_by_group true\n* parameter data external\npar.csv\n"
    f"* observation data external\nobs.csv sep=; missing_values=-999\n{COMMAND}"
    "* model input\nm.tpl m.in\n* model output\nm.ins m.out\n",
]
COVARIANCES = {  # the binary one is written as Latin-1, so that it can be mutated as text
    ".cov": [CASE["p.cov"], "2 2 -1\n4\n2\n* row names\na\nb\n* column names\na\nb\n"],
    ".csv": [",a,b\na,4,1\nb,1,2\n"],
    ".unc": [
        "START STANDARD_DEVIATION\nstd_multiplier 2\nc 0.5\nEND STANDARD_DEVIATION\nSTART COVARIANCE_MATRIX\n"
        "file p.cov\nvariance_multiplier 3\nfirst_parameter a\nlast_parameter b\nEND COVARIANCE_MATRIX\n"
    ],
    ".jcb": [
        struct.pack("<3iidid12s12s20s20s", -2, -2, 2, 1, 4.0, 4, 2.0, b"a", b"b", b"a", b"b").decode("latin-1"),
        struct.pack("<3i2id200s200s", 1, 1, 1, 0, 0, 4.0, b"a", b"a").decode("latin-1"),
        struct.pack("<3iisisd", 0, -1, -1, 1, b"a", 1, b"a", 4.0).decode("latin-1"),
    ],
}
DATES = [
    f"name,date,value,std\nw,{first},1,1\nw,{second},2,1\n"
    for first, second in [
        ("2020-01-31", "2020-02-29T23:59:60.5+05:30"),
        ("31/01/2020 1:05 pm", "1 Feb 2020"),
        ("2020-W05-5", "2020-366T24:00Z"),
        ("0001-01-01T00:00-01", "99991231T235959"),
        ("2019-12", "March 3rd 2020"),
    ]
]
PIECES = [*"\n\r\t ,;|\"'#!=:*&/\\[]{}().-+e0~@<\0\ufeff²٣", "1e999", "nan", "inf", "9" * 400, "1e-400", "true", "name"]


def read_table(path: Path) -> None:
    (read_prior if b"distribution" in path.read_bytes() else read_data)(path.name, path.with_name("problem.toml"))


def mutate(samples: list[str], chance: random.Random, is_binary: bool) -> bytes:
    text = chance.choice(samples)
    for _ in range(chance.choice((1, 1, 2, 3, 8))):
        start, other = chance.randrange(len(text) + 1), chance.choice(samples)
        end, piece = start + chance.choice((0, 0, 1, 3, 20)), chance.choice(PIECES)
        repeats = chance.choice((2, 3, 30, 3000))
        splice = other[(first := chance.randrange(len(other))) : first + 30]
        inserted = chance.choice(("", piece, piece, splice, piece * repeats, text[start:end] * repeats))
        text = text[:start] + inserted[:LONGEST_INSERT] + text[end:]
    data = text.encode("latin-1" if is_binary else chance.choice(("utf-8",) * 8 + ("utf-16", "cp1252")), "replace")
    return data if chance.random() < 0.95 else data[: chance.randrange(len(data) + 1)] + chance.randbytes(3)


def hung(*details) -> None:
    raise SystemError("the reader hangs")


def fuzz(samples: list[str] | dict[str, list[str]], *readers) -> None:
    """Count what was read and what was refused with a cause, and show every other outcome once.

    Samples may be listed by the suffix of their file. The files of `CASE` lie beside it.
    """
    by_suffix = list(samples.items()) if isinstance(samples, dict) else [(".txt", samples)]
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    signal.signal(signal.SIGPROF, hung)
    chance, outcomes, end = random.Random(0), Counter(), time.monotonic() + SECONDS
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, text in CASE.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        while time.monotonic() < end:
            suffix, texts = chance.choice(by_suffix)
            path = Path(folder, "sample" + suffix)
            path.write_bytes(data := mutate(texts, chance, suffix == ".jcb"))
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


def controls() -> None:
    fuzz(CONTROLS, read_pest)


def templates() -> None:
    def fill(path: Path) -> None:
        deck = Deck(None, path.parent, {path.name: "m.in"}, None)
        names = list(deck.widths)
        deck.lay_out(path.with_name("run"), names, np.resize([1 / 3, -1e-300, 12345.678], len(names)), [])

    fuzz([CASE["m.tpl"], "jtf $\n$a$,$A  $\n"], fill)


def instructions() -> None:
    def read_by(path: Path) -> None:
        Instructions(path).read(path.with_name("m.out"))

    def read_from(path: Path) -> None:
        Instructions(path.with_name("m.ins")).read(path)

    samples = {".ins": [CASE["m.ins"], "pif ~\nl2 w !a! ~x~ !b!\n~flow~ ~=~ [c]6:9\n"], ".out": [CASE["m.out"]]}
    fuzz(samples, lambda path: (read_by if path.suffix == ".ins" else read_from)(path))


def covariances() -> None:
    def read(path: Path) -> None:
        (case := path.with_name("case.pst")).write_text(CONTROLS[1].replace("tie_by_group true", f"parcov {path.name}"))
        read_pest(case)

    fuzz(COVARIANCES, read)


def dates() -> None:
    fuzz(DATES, lambda path: name_outputs(read_data(path.name, path.with_name("problem.toml"))[0]))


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
    run_parts(__doc__, tables, outputs, problems, controls, templates, instructions, covariances, dates, scaling)
