"""A small PEST case with a linear model, written as text so that tests can change any part of it."""

import sys

MODEL = """\
a, b, c, d = (float(line.split("=")[1]) for line in open("in/model.in"))
with open("MODEL.out", "w") as file:
    print("report\\nheads", a + b, a - b, file=file)
    print(f"flow={c!r};later={2 * a + d!r}", file=file)
"""
FILES = {
    "case.pst": f"""\
pcf
* control data
restart estimation
4 4 1 0 2
1 1 single point 1 0 0
5.0 2.0 0.3 0.03 10
3.0 3.0 0.001
0.1
30 0.01 3 3 0.01 3
1 1 1
* parameter groups
g relative 0.01 0.0 switch 2.0 parabolic
* parameter data
A none relative 1.0 -19 21 g 1.0 0.0 1
untied log factor 1.0D+01 1e-1 1e3 g 1.0 0.0 1
c fixed factor 3.0 0 0 g 2.0 -1.0 1
d tied factor 0.5 0 0 g -1.0 0.0 1
d a
* observation groups
heads
flows
* observation data
H1 12.0 10.0 heads
h2 -8.0 10.0 heads
flow 5.5 1.0 flows
later 0.0 0.0 flows
* model command line
"{sys.executable}" -S model.py
* model input/output
model.tpl in\\model.in
Model.INS model.out
* prior information
++ies_num_reals(50)
""",
    "model.tpl": "ptf ~\n" + "".join(f"{name} = ~{name:24}~\n" for name in ("a", "UNTIED", "c", "d")),
    "model.ins": "pif @\n@heads@ !h1! !H2!\nl1 @=@ !flow! @;@\n& @=@ !later!\n",
    "model.py": MODEL,
}
VERSION_2 = {
    "case_pst": "# made by hand\n\nPCF version=2\n* control data keyword\npestmode estimation\npar_sigma_range 8\n"
    "* parameter data external\nPar.csv\n* observation data external\nobs.txt sep=w\n"
    f'* model command line\n"{sys.executable}" -S model.py\n'
    "* model input external\nin.csv\n* model output\nmodel.ins model.out\n",
    "par_csv": "parnme,partrans,parval1,parlbnd,parubnd,scale,offset,partied,standard_deviation\n"
    "A,none,1,-19,21,1,0,,\nuntied,log,10,0.1,1000,1,0,,0.25\nc,fixed,3,,,2,-1,,\nd,tied,0.5,,,-1,0,A,\n",
    "obs_txt": "name value weight group\nh1 12 10 heads\nh2 -8 10 heads\nflow 5.5 1 flows\nlater 0 0 flows\n",
    "in_csv": "pest_file,model_file\nmodel.tpl,in/model.in\n",
}


def write_case(folder, *changes, **more):
    """Each change is a file's name, a text in it, and what replaces that. Returns the control file."""
    files = FILES | {name.replace("_", "."): text for name, text in more.items()}
    for name, old, new in changes:
        assert old in files[name]
        files[name] = files[name].replace(old, new)
    (folder := folder / "my case").mkdir(exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, newline="\r\n")
    return folder / "case.pst"


def omit_pictures(monkeypatch):
    """They take most of a small job's time."""
    for name in "_write_plots", "write_report":
        monkeypatch.setattr(f"torchlis.cli.results.{name}", lambda *arguments: None)
