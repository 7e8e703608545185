import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchlis.files.outputs import read_outputs
from torchlis.files.tables import Table, write_table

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
}


def read(path, data):
    path.write_bytes(data)
    table = Table(path, ["name", "value", "std"])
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
    "text",
    [
        "1.5\n-2e-3\n",
        " 0.15D+01  -2.0D-03",
        "1.5,-0.002",
        "1,5;-0,002",
        "b = -0.002\nA = 1.5",
        "B,a\n-0.002,1.5",
        "a 1.5 m\nb -0.002 kg",
        "value,name\n-0.002,b\n1.5,a",
        "site,b,a,note\nnorth,-0.002,1.5,fine",
        "done\n1.5 -.002",
    ],
)
def test_a_programs_outputs_are_read_in_order_or_by_name(text, tmp_path):
    (tmp_path / "out").write_text(text)
    assert read_outputs(tmp_path / "out", ["a", "b"]).tolist() == [1.5, -0.002]


@pytest.mark.parametrize("text", ["a 1.5\nb ******", "a b\n1.5 ******", "a b\n****** 1.5"])
def test_an_output_that_is_no_number_is_named_with_its_line(text, tmp_path):
    (tmp_path / "out").write_text(text)
    with pytest.raises(ValueError, match=r"line 2: '\*+' is not a number"):
        read_outputs(tmp_path / "out", ["a", "b"])


def test_a_missing_output_gets_the_nearest_name(tmp_path):
    (tmp_path / "out").write_text("presure 1\nflow 2")
    with pytest.raises(ValueError, match=r"'pressure'\. Did you mean 'presure'"):
        read_outputs(tmp_path / "out", ["flow", "pressure"])
