import csv
import math
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchlis.files.tables import Table, write_table
from torchlis.files.text import name_key

CLEAN = "name,value,std\ndébit,1.5,0.001\nb,-2,0.25\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "order and case": "STD, Name ,Value\n0.001,débit,1.5\n0.25,b,-2".encode(),
    "title and comments": "Log, 2020\n\n# name value std\nname,value,std,\n,,\ndébit,1.5,0.001\n#\nb,-2,0.25".encode(),
    "a note of two lines": 'name,value,std,note\ndébit,1.5,0.001,"see\nc,3,4"\nb,-2,0.25,5" pipe'.encode(),
    "Fortran": CLEAN.replace("0.001", "1.0D-03").encode(),
    "pasted from Markdown": f"```csv\n{CLEAN}```\n".encode(),
    "pandas' index as the names": CLEAN.removeprefix("name").encode(),
    "R's write.csv": '"","name","value","std"\n"1","débit",1.5,0.001\n"2","b",-2,0.25'.encode(),
    "R's write.csv2": '"";"value";"std"\n"débit";1,5;0,001\n"b";-2;0,25'.encode(),
    "R's write.table": '"name" "value" "std"\n"1" "débit" 1.5 0.001\n"2" "b" -2 0.25'.encode(),
    "R's row names as the names": '"value" "std"\n"débit" 1.5 0.001\n"b" -2 0.25'.encode(),
    "a spreadsheet's errors": "site,name,value,std\n#N/A,débit,1.5,0.001\n#DIV/0!,b,-2,0.25".encode(),
    "a label in quotes": 'site,name,value,std\n"#2",débit,1.5,0.001\n"# so, a note",,,\n"!",b,-2,0.25'.encode(),
    "a heading of two lines": 'name,"when\ntaken",value,std\ndébit,,1.5,0.001\nb,,-2,0.25'.encode(),
    "last cells left out": "name   value  std    note\ndébit  1.5    0.001\nb -2 0.25".encode(),
}


def read(path, data):
    path.write_bytes(data)
    table = Table(path, ["name", "value", "std"], index="name")
    return table.texts("name"), table.numbers(["value", "std"])


@pytest.mark.parametrize("form", SAVED)
def test_tables_as_people_save_them_read_as_clean_ones(form, tmp_path):
    assert read(tmp_path / "t.csv", SAVED[form]) == (["débit", "b"], [[1.5, 0.001], [-2, 0.25]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,value,std\na,1,5,0,1", "t.csv, line 2: 5 cells under a header of 3"),
        ("name;value;std\na;1.234;2", "line 2: the mark in '1.234' could be for decimals or for thousands"),
        ("name;value;std\na;1,5;2\nb;1.5;2", "line 2: '1,5' has a comma, but '1.5' on line 3"),
        ("name,value,std\n\na,3 m,2", "line 3: '3 m' is not a number"),
        ("name,value,sd\na,1,2", "line 1: the header has no column 'std'"),
        ("name,value,std,Value\na,1,2,3", "more than one column 'value'"),
        ('name,value,std\n"a,1,2\nb,1,2', "line 2: a quote is never closed"),
        ('name,value,std,note\na,1,2,"5 in\nb,1,2,"ok"', "line 2: a cell does not end where it should"),
        ("name  value  std  depth\na            0.1  5", "line 2: 3 cells under a header of 4.*Write NA"),
        ("name value std depth\na  0.1 5", "line 2: 3 cells under a header of 4.*Write NA"),
        ("value,std\n1,2", "line 1: the header has no column 'name'"),
        ("PK\3\4name", "not text"),
    ],
)
def test_what_is_ambiguous_is_refused_with_file_line_and_cause(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path / "t.csv", text.encode())


@pytest.mark.parametrize(("name", "encoding"), [("расход", "cp1251"), ("流量", "gbk")])
def test_another_code_page_is_read_if_it_is_the_systems_and_else_gets_a_warning(name, encoding, tmp_path, monkeypatch):
    data = CLEAN.replace("débit", name).encode(encoding)
    with pytest.warns(UserWarning, match="t.csv, line 2: this is not UTF-8"):
        assert read(tmp_path / "t.csv", data)[1] == [[1.5, 0.001], [-2, 0.25]]
    monkeypatch.setattr("locale.getencoding", lambda: encoding)
    assert read(tmp_path / "t.csv", data)[0] == [name, "b"]


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "t.csv", "wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="the limit is 500 MB"):
        Table(tmp_path / "t.csv", ["name"])


@given(st.text("=+-@' a,;\"", max_size=5).map(str.strip), st.floats(allow_nan=False))
def test_what_we_write_is_no_formula_and_reads_back(tmp_path_factory, name, value):
    write_table(path := tmp_path_factory.getbasetemp() / "written.csv", ["name", "value", "std"], [[name, value, 1]])
    assert not path.read_text().split("\n")[1].lstrip('"').startswith(tuple("=+-@"))
    assert read(path, path.read_bytes()) == ([name], [[value, 1]])


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("name,value,std\na,1,2\n#2,3,4", 3),
        ("name value std note\n!b 3 4\na 1 2", 2),
        ("b,3,4\nname,value,std\na,1,2", 1),
        ('name,value,std,note\na,1,2,"\nb,3,4,"', 3),
    ],
)
def test_a_line_that_looks_like_a_row_is_named_if_it_is_left_out(text, line, tmp_path):
    with pytest.warns(UserWarning, match=f"line {line}: this looks like a row"):
        assert read(tmp_path / "t.csv", text.encode()) == (["a"], [[1, 2]])


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("name,value,std,min,max\na,1,2,0,4", "'min', 'max'"),
        ("name,weight,value,std,unit\na,0,1,2,m", "'weight'"),
        (",name,value,std,use,spare\n0,a,1,2,no,", "'use'"),
        ("name,value,std,note\na,1,5,0.1", "'note'"),
        ("name,value,std,\na,1,5,0.1", "'column 4'"),
    ],
)
def test_columns_that_could_be_meant_to_change_the_answer_are_named(text, named, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(UserWarning, match=f"no effect on the result: {named}\\. "):
        Table(tmp_path / "t.csv", ["name"]).warn_of_other_columns(["name", "value", "std"])


@given(st.lists(st.text('ab ,;"\r\n#é', max_size=4).map("x{}y".format), min_size=1, max_size=3, unique_by=name_key))
def test_any_name_is_one_cell_to_other_readers_and_is_found_again(tmp_path_factory, names):
    write_table(path := tmp_path_factory.getbasetemp() / "names.csv", ["id", *names], [[7] + [0.5] * len(names)])
    with open(path, encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["id", *names], ["7"] + ["0.5"] * len(names)]
    assert Table(path, ["id", *names]).numbers(names) == [[0.5] * len(names)]


@settings(max_examples=80)
@given(
    st.lists(
        st.tuples(
            st.text('ab1 ,;"#!é', min_size=1, max_size=4).filter(lambda name: name == name.strip()),
            st.floats() | st.just(math.nan) | st.integers(-9999, 9999).map(lambda whole: whole / 1000),
            st.floats(0.001, 10),
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["numbers", "names", None]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC]),
)
def test_what_pandas_writes_is_read_exactly_or_gets_a_message(tmp_path_factory, rows, marks, index, quoting):
    frame = pd.DataFrame(rows, columns=["name", "value", "std"]).assign(depth=5.0)
    frame = frame.set_index("name").rename_axis(None) if index == "names" else frame
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=bool(index), quoting=quoting)
    try:
        with warnings.catch_warnings(action="error"):
            names, numbers = read(tmp_path_factory.getbasetemp() / "pandas.csv", text.encode())
    except (ValueError, UserWarning):
        assert marks != (",", ".") or any(name[0] in "#!" for name, *_ in rows)
    else:
        assert repr([(name, *row) for name, row in zip(names, numbers, strict=True)]) == repr(rows)
