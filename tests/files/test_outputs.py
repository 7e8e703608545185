import io
import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchlis.files.outputs import read_outputs
from torchlis.files.text import name_key
from torchlis.files.tokens import Tokenizer

BARE = [
    "1.5\n-2e-3\n",
    " 0.15D+01  -2.0D-03",
    "1.5,-0.002",
    "1,5;-0,002",
    "1,5\n-0,002",
    "done\n1.5 -.002",
    "1.5 -0.002\nNormal termination",
    "********\nFlow model, version 7\n1.5\n# the second\n-0.002\n3 iterations in all",
    " 0.1500E+01-0.2000E-02",
    " 1.500-0.002",
    "[1.5, -0.002]",
    "[\n  1.5,\n  -0.002\n]",
    "array([ 1.5e+00, -2.0e-03], dtype=float32)",
    "[np.float64(1.5), np.float64(-0.002)]",
    "[1]  1.500\n[2] -0.002",
    ",0\n0,1.5\n1,-0.002",
    ",0,1\n0,1.5,-0.002",
    '"","x"\n"1",1.5\n"2",-0.002',
    '"V1" "V2"\n"1" 1.5 -0.002',
    "1.5 m\n-0.002 m",
]
IN_ORDER = [
    "a 1.5\nb -0.002",
    "a,b\n1.5,-0.002",
    "2\na 1.5\nb -0.002",
    ",0\na,1.5\nb,-0.002",
    '{"a": 1.5, "b": -0.002}',
    " &OUT A=1.5, B=-0.002 /",
    "a=1.5, b=-0.002",
]
NAMED = [
    "b = -0.002\nA = 1.5",
    "B,a\n-0.002,1.5",
    "a 1.5 m\nb -0.002 kg",
    "value,name\n-0.002,b\n1.5,a",
    "site,b,a,note\nnorth,-0.002,1.5,fine",
    "Done in 3 steps, residual 1e-8\nb -0.002\na 1.5",
    "Converged; iterations: 12\nb -0.002\na 1.5",
    "12 0.003\nb -0.002\na 1.5\n13 0.001",
    "step 3: a = 9\nmax b 9\na = 7 at step 3\nComputing a\nStep 3\nb -0.002\na 1.5",
    "b [m/s] = -0.002 +/- 0.1\na (m): 1.5  # after 3 steps",
    "b;-0,002\na;1,5",
    "b-0.002\na 1.500",
    "[INFO] 12:30:01 b=-0.002\n[INFO] 12:30:02 a=1.5",
    "The value of b is -0.002\nThe value of a is 1.5",
    "| name | value |\n|---|---|\n| b | -0.002 |\n| a | 1.5 |",
    "name,time,value\nb,10,-0.002\na,10,1.5",
    ",name,value\n0,b,-0.002\n1,a,1.5",
    '"","name","sim"\n"1","b",-0.002\n"2","a",1.5',
    '"name" "value"\n"1" "b" -0.002\n"2" "a" 1.5',
    '"b" "a"\n"1" -0.002 1.5',
    '[1] "b -0.002"\n[1] "a 1.5"',
    "     b \n-0.002 \n     a \n 1.500 ",
    "# b a\n-0.002\n1.5",
    "time  b [m]  a [m]\n------------------\n  10 -0.002    1.5\nNormal end",
    "b,a\nm/s,-\n-0.002,1.5",
    "\x1b[32mb\x1b[0m -0.002\na 1.5",
    "b a\n(m) (kg)\n-0.002 1.5",
    "b =\n\n  -2.0000e-03\n\na =\n\n  1.5000",
    "{'steps': 3, 'b': np.float64(-0.002), 'a': 1.5}",
    'starting\n{"steps": 3, "outputs": {"b": [-0.002], "a": {"value": 1.5, "unit": "m"}}}\ndone',
    '[{"name": "b", "time": 3, "value": -0.002}, {"name": "a", "time": 3, "value": 1.5}]',
    "&OUT\n N=3, FILE='x/y', B=-2.0E-003, ! a=9\n A=  1.5000000000000000     ,\n /",
    "outputs:\n  - b: -0.002\n  - a: 1.5",
    "2\n1.5\n-0.002",
    "1 1.5\n2 -0.002",
    "iteration residual change\n1 0.5 0.1\nHere is a result:\n1.5 -0.002",
    '{"outputs": [1.5, -0.002]}',
    *(pd.Series({"b": -0.002, "a": 1.5}).to_json(orient=orient) for orient in ("index", "split")),
    *(pd.DataFrame([{"b": -0.002, "a": 1.5}]).to_json(orient=orient) for orient in ("columns", "records", "split")),
    pd.DataFrame({"name": ["b", "a"], "value": [-0.002, 1.5]}).to_json(),
    str(pd.DataFrame({"name": ["b", "a"], "value": [-0.002, 1.5]})),
    str(pd.Series({"b": -0.002, "a": 1.5})),
]


def read(folder, text, names=("a", "b")):
    (folder / "out").write_text(text, encoding="utf-8")
    return read_outputs(folder / "out", names).tolist()


@pytest.mark.parametrize("text", BARE + IN_ORDER + NAMED)
def test_a_programs_outputs_are_read_in_order_or_by_name(text, tmp_path):
    assert read(tmp_path, text) == [1.5, -0.002]


@pytest.mark.parametrize("text", BARE + IN_ORDER)
def test_without_names_the_outputs_are_read_as_they_come(text, tmp_path):
    assert read(tmp_path, text, None) == [1.5, -0.002]


@pytest.mark.parametrize(
    "names",
    [("T(1,2)", "T(1)"), ("day 5", "day"), ("2020", "0.5"), ("Na", "Cl"), ("x=1", "y: 2"), ("#2", "é"), ("h [m]", "-")],
)
@pytest.mark.parametrize("form", ["{1} -2\n{0} 1.5", "{1} = -2\n{0} = 1.5", "{1};{0}\n-2;1.5", '"{1}",-2\n"{0}",1.5'])
def test_names_may_have_any_spelling(form, names, tmp_path):
    assert read(tmp_path, form.format(*names), names) == [1.5, -2]


def test_whole_numbers_beside_names_that_are_numbers_are_not_taken_for_decimals(tmp_path):
    assert read(tmp_path, ",0\n2002,7\n2001,3", ["2001", "2002"]) == [3, 7]
    assert read(tmp_path, "name,value\n2002,7\n2001,3", ["2001", "2002"]) == [3, 7]
    assert read(tmp_path, "2002,7\n2001,3.5", ["2001", "2002"]) == [3.5, 7]
    with pytest.raises(ValueError, match="more than once"):
        read(tmp_path, "2002,7\n2001,3", ["2001", "2002"])


def test_a_log_that_uses_one_of_the_names_does_not_hide_bare_numbers(tmp_path):
    assert read(tmp_path, "time = 0.3\n1.5\n2.5\n3.5", ["time", "height", "speed"]) == [1.5, 2.5, 3.5]


def test_a_namelists_arrays_are_read_with_their_repeat_counts(tmp_path):
    assert read(tmp_path, "&OUT Y= 2*1.5, -2.0 /", ["y(3)", "y(1)"]) == [-2, 1.5]
    assert read(tmp_path, "&OUT Y= 2*1.5, -2.0 /", ["p", "q", "r"]) == [1.5, 1.5, -2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a 1.5\nb ******", r"line 2: '\*+' is not a number"),
        ("a b\n1.5 ******", r"line 2: '\*+' is not a number"),
        ("a b\n****** 1.5", r"line 2: '\*+' is not a number"),
        ("1.5 ******", r"line 1: '\*+' is not a number"),
        ("[1.5 ... 2.5]", "'...' is not a number"),
        ("a 1.5\nmax b 9", "line 2: 'max b 9' has the name 'b'"),
        ("a 1.5\nb failed\n12 0.003", "line 2: 'b failed' has the name 'b'"),
        ("a 10 1.5\nb 10 2.5", "line 2: 'b 10 2.5'|line 1: 'a 10 1.5'"),
        ("a 1.5\nb(2) 2.5", "line 2"),
        ("a 1.5\nb = 1,234.5", "line 2"),
        ("12 0.003\na 1.5", "no number for the observation 'b'"),
        ("a 0\nb 0\na 1.5\nb 2.5", "line 3: 'a 1.5' gives the output 'a' more than once"),
        ("a 0\nb 0\ntime a b\n1 1.5 2.5", "more than once"),
        ("a,b\n1,2\n1.5,2.5", "line 3: .* more than once"),
        ("1 0.003\nResults:\n1.5 2.5", "more than once"),
        ("log\n1.5 2.5 3.5", "line 2: '1.5 2.5 3.5' starts a block of 3 numbers; expected 2"),
        ("y,x\n2.5,1.5", "line 1: 'y,x' reads as a header"),
        ("b,a\nin SI units\nat the end\n2.5,1.5", "line 1: 'b,a' reads as a header"),
        ("a,1.5\nb,(2.5)", "line 2"),
        ("1.5,(2.5)", "no number"),
        ("b and a are\n2.5 1.5", "reads as a header"),
        (",0\n1,2.5\n0,1.5", "expected 2"),
        ("a;1.234\nb;2.345", "for decimals or for thousands"),
        ("", "is empty"),
    ],
)
def test_what_is_missing_or_ambiguous_is_refused_with_its_line(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


def test_a_missing_output_gets_the_nearest_name(tmp_path):
    with pytest.raises(ValueError, match=r"'pressure'\. Did you mean 'presure'"):
        read(tmp_path, "presure 1\nflow 2", ["flow", "pressure"])


def test_lines_of_a_log_are_passed_over_without_being_cut_up(tmp_path, monkeypatch):
    cut, original = [], Tokenizer.__call__
    monkeypatch.setattr(
        Tokenizer, "__call__", lambda self, text, **more: cut.append(text) or original(self, text, **more)
    )
    assert read(tmp_path, "iteration 7 residual 1.234e-05\nstep 7: value of a = 0.1\n" * 500 + "a 1.5\nb 2.5") == [
        1.5,
        2.5,
    ]
    assert len(cut) < 10


def savetxt(values, **options):
    np.savetxt(text := io.StringIO(), values, **options)
    return text.getvalue()


def long(series):
    return pd.DataFrame({"name": series.index, "time": 3, "value": series.to_numpy()})


def printed(show):
    def write(series):
        with np.printoptions(floatmode="unique", linewidth=40):
            return show(series.to_numpy())

    return write


WITH_NAMES = {
    "Series.to_csv": lambda series: series.to_csv(),
    "Series.to_csv with semicolons": lambda series: series.to_csv(sep=";", decimal=","),
    "a row to_csv": lambda series: series.to_frame().T.to_csv(),
    "a row to_csv with tabs": lambda series: series.to_frame().T.to_csv(sep="\t", index=False),
    "a table to_csv": lambda series: long(series).to_csv(),
    "json.dumps": lambda series: json.dumps(series.to_dict()),
    "json.dumps with indents": lambda series: json.dumps({"steps": 3, "outputs": series.to_dict()}, indent=2),
    "records": lambda series: json.dumps(long(series).to_dict("records")),
    "columns": lambda series: json.dumps(long(series).to_dict()),
    "a row as JSON": lambda series: json.dumps(series.to_frame().T.to_dict()),
    "a split row": lambda series: json.dumps(series.to_frame().T.to_dict("split")),
    "a dict": lambda series: str(dict(series)),
}
WITHOUT_NAMES = {
    "savetxt": savetxt,
    "savetxt of a row": lambda series: savetxt([series], delimiter=","),
    "print": printed(str),
    "repr": printed(repr),
    "a list": lambda series: json.dumps(series.tolist()),
    "Series.to_csv": lambda series: series.reset_index(drop=True).to_csv(),
    "a row to_csv": lambda series: series.reset_index(drop=True).to_frame().T.to_csv(),
    "fixed fields": lambda series: "".join(f"{value: .17E}" for value in series),
}
NUMBERS = st.floats() | st.integers(-3, 3).map(float) | st.just(math.nan)
NAMES = st.text("ab12 ,:=()é.-_/", min_size=1, max_size=5).filter(lambda name: name == name.strip())


@pytest.mark.parametrize("form", WITH_NAMES)
@settings(max_examples=15)
@given(data=st.data(), names=st.lists(NAMES, min_size=2, max_size=4, unique_by=name_key), is_plain=st.booleans())
def test_named_outputs_are_read_exactly_in_any_order_or_refused(form, data, names, is_plain, tmp_path_factory):
    names = [f"h{index}" for index in range(len(names))] if is_plain else names
    series = pd.Series([data.draw(NUMBERS) for _ in names], names)
    written = series[data.draw(st.permutations(names))].iloc[(lost := data.draw(st.sampled_from([0, 0, 0, 1]))) :]
    text = data.draw(st.sampled_from(["", "Model, version 7; 3 steps\n"])) + WITH_NAMES[form](written)
    try:
        outputs = read(tmp_path_factory.getbasetemp(), text, names)
    except ValueError:
        assert lost or not is_plain or series.isna().any() or "semicolons" in form
    else:
        assert not lost and np.array_equal(outputs, series, equal_nan=True)


@pytest.mark.parametrize("form", WITHOUT_NAMES)
@settings(max_examples=15)
@given(values=st.lists(NUMBERS.filter(math.isfinite), min_size=1, max_size=6), has_names=st.booleans())
def test_bare_outputs_are_read_exactly(form, values, has_names, tmp_path_factory):
    names = [f"h{index}" for index in range(len(values))] if has_names else None
    assert read(tmp_path_factory.getbasetemp(), WITHOUT_NAMES[form](pd.Series(values)), names) == values


def test_a_namelist_that_never_ends_is_refused_without_a_hang(tmp_path):
    (path := tmp_path / "out").write_text("&OUT" + "9" * 300_000 + " h1=")  # hours, if each digit were tried as the end
    with pytest.raises(ValueError, match="out"):
        read_outputs(path, ["h1", "h2"])
