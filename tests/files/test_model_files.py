from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchlis.files.dates import BadDate, read_dates
from torchlis.files.instructions import Instructions
from torchlis.files.series import read_series
from torchlis.files.templates import Template, rounded, spell

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
REPORT = """\
 TIME STEP 1   STRESS PERIOD 1
 TIME STEP 1   STRESS PERIOD 2
   well   head     flow
   w1   12.500-3.25D+02
   w2   1.5e-3, 7,8
 SOIL WATER CONTENT (%) =21.345634%
"""


def read(folder, text, output=REPORT):
    (folder / "a.ins").write_text(f"pif ~\n{text}\n")
    (folder / "a.out").write_text(output)
    return Instructions(folder / "a.ins").read(folder / "a.out")


@pytest.mark.parametrize(
    ("text", "expected", "is_pyemus_too"),
    [
        ("l4 [a]9:14", {"a": 12.5}, True),
        ("l5 w w !a!", {"a": 1.5e-3}, False),
        ("~w2~ !a! ~,~ !dum! ~,~ !B!", {"a": 1.5e-3, "b": 8}, True),
        ("~STRESS PERIOD 2~\nl3 !dum! !a! !b!", {"a": 1.5e-3, "b": 7}, True),
        ("~PERIOD~ (a)29:31", {"a": 1}, True),
        ("L4 [a]9:14 [b]15:23", {"a": 12.5, "b": -325}, False),
        ("l5 (a)11:12", {"a": 1.5e-3}, False),
        ("l5 t16 !a!", {"a": 7}, False),
        ("~TIME STEP~ ~PERIOD 2~\nl3\n& ~,~ !a!", {"a": 7}, False),
        ("~=~ !a! ~%~", {"a": 21.345634}, False),
    ],
)
def test_each_kind_of_instruction_reads_its_number(text, expected, is_pyemus_too, tmp_path):
    assert read(tmp_path, text) == expected
    if is_pyemus_too:
        reader = pytest.importorskip("pyemu.pst.pst_utils").InstructionFile
        theirs = reader(str(tmp_path / "a.ins")).read_output_file(str(tmp_path / "a.out"))
        assert theirs.obsval.to_dict() == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("l1\nl9 !a!", "line 3: l9 goes past the last line, 6"),
        ("~w2~ !a! ~;~ !b!", "line 2: the marker ';' is not in the rest of the line, in a.out, line 5"),
        ("l4 !a!", "'a' should be a number, but it is 'w1'"),
        ("l3 [a]40:50", "but it is missing"),
        ("l3 w w w w", "the line ends before"),
        ("!a!", "must start with a line advance"),
        ("l1 !a!\nl1 !A!", "line 3: 'a' is read on line 2 too"),
    ],
)
def test_instructions_that_fail_say_where(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


@settings(max_examples=300)
@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300), st.integers(8, 26))
def test_a_field_gets_at_least_the_digits_of_the_e_format(value, width):
    text, digits = spell(value, width), width - len(f"{value:.0e}".replace("+", "")) - 1
    assert len(text) <= width and "." in text
    assert abs(float(text) - value) <= abs(float(f"{value:.{max(digits, 0)}e}") - value) * (1 + 1e-9)
    assert float(spell(float(text), width)) == float(text)


def test_narrow_fields_use_every_place_and_round_within_the_bounds():
    assert [spell(value, 6) for value in (1 / 3, -1 / 3, 123456.7, 1.23456e-7)] == [
        ".33333",
        "-.3333",
        "1.23e5",
        "1.2e-7",
    ]
    assert spell(-1.5e-100, 5) is None and rounded(0.666665, 5, 0, 0.66667) == 0.6666


def test_a_template_keeps_its_other_bytes_and_its_columns(tmp_path):
    (tmp_path / "a.tpl").write_bytes(b"\xef\xbb\xbfptf $\r\n\xb0C $ A  $$b$|\r\n\r\n")
    Template(tmp_path / "a.tpl").write(tmp_path / "a.in", {"a": "1.5", "b": "2."})
    assert (tmp_path / "a.in").read_bytes() == b"\xb0C    1.5 2.|\n\n"


@pytest.mark.parametrize(
    "text",
    [
        *("2020-01-31", "2020/1/31", "20200131", "31.01.2020", "1/31/2020", "31 Jan 2020", "31-JAN-2020", "31jan2020"),
        *("January 31st, 2020", "1/31/2020 12:00 AM", "2020-01-30 24:00", "2020 Jan 31", "Jan. 31, 2020 0:00"),
    ],
)
def test_dates_are_read_in_their_usual_spellings(text):
    assert read_dates([text]) == [datetime(2020, 1, 31)]


@pytest.mark.parametrize("text", ["2020-01-31T00:00:00Z", "2020-01-31 01:00+01:00", "20200130T2030-0330"])
def test_a_time_with_a_zone_is_that_moment_in_utc(text):
    assert read_dates([text]) == [datetime(2020, 1, 31, tzinfo=UTC)]


def test_the_order_of_day_and_month_comes_from_the_whole_column():
    assert (
        read_dates(["02/03/2020", "13/03/2020"])[0]
        == read_dates(["03/02/2020", "03/13/2020"])[0]
        == datetime(2020, 3, 2)
    )
    for texts, words in (
        (["01/01/2020", "02/03/2020"], "ambiguous"),
        (["13/1/2020", "1/13/2020"], "another order"),
        (["1/2/20"], "four digits"),
    ):
        with pytest.raises(BadDate, match=words):
            read_dates(texts)


@pytest.mark.parametrize(
    "text",
    [
        "solver v2\nDate,W1,w2,other\n2020-01-01,1,2,x\n2020-01-02,3,4,y\ndone\n",
        ";w1;w2\n01 Jan 2020;1,0;2,0\n02 Jan 2020;3,0;4,0\n",
        "time name value\n20200101 w2 2\n20200102 w1 3\n20200102 w2 4\n",
    ],
)
def test_a_table_of_dates_is_matched_by_name_and_date(text, tmp_path):
    (path := tmp_path / "out").write_text(text)
    wanted = [("w1", datetime(2020, 1, 2)), ("w2", datetime(2020, 1, 1))]
    assert np.array_equal(read_series(path, wanted), [3, 2])
    with pytest.raises(
        ValueError, match=r"no row for 'w1' on 2020-01-03\. Its dates run from 2020-01-01 to 2020-01-02"
    ):
        read_series(path, [("w1", datetime(2020, 1, 3))])


@pytest.mark.parametrize("text", ["l1 [a]7:11", "l1 t6 !a!", "l1 (a)11:11", "l1 [dum]1:6 !a!", "~°C~ !a!"])
def test_columns_count_bytes(text, tmp_path):
    assert read(tmp_path, text, "T °C -12.5 7\n") == {"a": -12.5}


@pytest.mark.parametrize("output", ["1%\r2%\n5\n", "head\r\r\n5\r\r\n", "head\r5\r", "head\n5\r6\n"])
def test_a_carriage_return_ends_a_line_only_where_no_line_feed_does(output, tmp_path):
    assert read(tmp_path, "l2 !a!", output) == {"a": 5}


@pytest.mark.parametrize(
    ("text", "output"),
    [
        ("(a)1:2 (b)4:9", "11.5  12"),
        ("!a! (b)1:9", "11.5  12"),
        ("[a]1:4 (b)4:6", "11.512"),
        ("[a]1:6 [b]5:8", "11.5  12"),
    ],
)
def test_columns_that_overlap_read_the_next_number(text, output, tmp_path):
    assert read(tmp_path, f"l1 {text}", output) == {"a": 11.5, "b": 12}


@pytest.mark.parametrize("text", ["[a]1:4 [b]4:4", "!a! t2 !b!", "(a)1:2 (b)3:4"])
def test_no_number_is_read_twice(text, tmp_path):
    with pytest.raises(ValueError, match=r"'b' (would read|should be a number)"):
        read(tmp_path, f"l1 {text}", "11.5  12")


def test_a_number_that_was_passed_over_is_not_found_again(tmp_path):
    assert read(tmp_path, "l1 (dum)1:2 (b)4:9", "11.5  12") == {"b": 12}


def test_a_field_is_as_wide_as_its_bytes(tmp_path):
    (tmp_path / "a.tpl").write_text("ptf ~\n~α ~|\n")
    Template(tmp_path / "a.tpl").write(tmp_path / "a.in", {"α": "1."})
    assert (tmp_path / "a.in").read_text() == "   1.|\n"


@given(st.floats(-1e6, 1e6), st.integers(9, 40))
def test_a_decimal_field_has_no_exponent_and_the_places_that_fit(value, width):
    text = spell(value, width, is_decimal=True)
    places = width - len(f"{value:.0f}") - 1
    assert len(text) <= width and "." in text and "e" not in text
    assert abs(float(text) - value) <= abs(float(f"{value:.{places}f}") - value)
