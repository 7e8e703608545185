import tracemalloc
from datetime import UTC, date, datetime, timedelta

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchlis.cli.problem_file import ProblemFile
from torchlis.files.dates import BadDate, read_dates
from torchlis.files.series import read_series

DAYS = "%Y-%m-%d", "%Y%m%d", "%Y-%j", "%Y%j", "%G-W%V-%u", "%GW%V%u"
CLOCKS = {"T%H": 3600, "T%H%M": 60, "T%H:%M": 60, "T%H%M%S": 1, " %H:%M:%S": 1}  # with the seconds of their last unit


def posed(folder, observed, written, noise=""):
    (folder / "data.csv").write_text("name,date,value,std,group\n" + observed)
    (folder / "out.csv").write_text(written)
    (folder / "problem.toml").write_text(
        'parameters = [{ name = "a", distribution = "normal", mean = 0, std = 1 }]\n'
        f'observations = "data.csv"\n[model]\ncommand = ["cat", "out.csv"]\n{noise}'
    )
    return ProblemFile(folder / "problem.toml")


def run(folder, dates, written):
    model = posed(folder, "".join(f"{row},1,1\n" for row in dates), written).simulator(folder, None)
    return model(torch.zeros(1, 1))[0].tolist(), str(model.last_error)


@settings(max_examples=60)
@given(st.datetimes(datetime(1001, 1, 1), datetime(9000, 1, 1)), st.sampled_from(DAYS), st.sampled_from(list(CLOCKS)))
def test_every_iso_form_that_strftime_writes_is_read_back(moment, day, clock):
    midnight = datetime(moment.year, moment.month, moment.day)
    unit = timedelta(seconds=CLOCKS[clock])
    start = midnight + (moment - midnight) // unit * unit
    text = moment.strftime(day + clock)
    assert read_dates([moment.strftime(day), text, text + ",5"]) == [midnight, start, start + unit / 2]
    assert read_dates([text + "-02"]) == [(start + timedelta(hours=2)).replace(tzinfo=UTC)]


@pytest.mark.parametrize(
    "text",
    ["2020.25", "2019-366", "2019-13", "201912", "2020-W54", "1.12020", "2020-1-031", "2020-01T06", "2020-W055"]
    + [f"2020-01-31 {clock}" for clock in ("25:00", "06:61", "13:00 pm", "06:00+25:00", "06:0030", " " * 60 + "x")],
)
def test_what_fits_no_whole_grammar_is_refused(text):
    with pytest.raises(BadDate):
        read_dates([text])


@pytest.mark.parametrize(
    ("observed", "written"),
    [
        (("2019-12", "Jan 2020"), ("Dec 2019", "2020-01")),
        (("2019", "2020"), ("2019", "2020")),
        (("2020W01", "2020-W02"), ("2020-W01", "2020-W02")),
        (("2020-05-02", "2020-124"), ("2020123", "2020124")),
    ],
)
def test_a_period_matches_the_same_period(observed, written, tmp_path):
    table = f"date,w\n{written[1]},8\n{written[0]},7\n"
    assert run(tmp_path, [f"w,{text}" for text in observed], table)[0] == [7, 8]


@pytest.mark.parametrize(
    ("dates", "written", "words"),
    [
        (["n,2020-03-01", "s,2020-06-01"], "date,n,s\n2020-01-01,1,2\n", "no row for 'n' on 2020-03-01"),
        (["n,2020-03-01", "s,2020-06-01"], "date,name,value\n2020-03-01,n,1\n2020-03-01,s,2\n", "no row for 's'"),
        (["n,2020-03-01"], "date,n\n01/02/2020,1\n", "ambiguous"),
        (["n,2020-03"], "date,n\n2020-03-01,1\n", "no row for 'n' on 2020-03."),
    ],
)
def test_a_date_that_the_run_lacks_fails_the_run(dates, written, words, tmp_path):
    assert words in run(tmp_path, dates, written)[1]


@pytest.mark.parametrize("written", ["n 1\ns 2\n", "time,n,s\n3600,1,2\n", "date,n,s\n01/03/2020,1,2\n"])
def test_outputs_that_contradict_no_date_are_matched_by_name(written, tmp_path):
    assert run(tmp_path, ["n,2020-03-01", "s,2020-03-01"], written)[0] == [1, 2]


def test_dates_that_cannot_be_compared_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 3: '2020-02-30' is not a date.* by name alone"):
        assert run(tmp_path, ["n,2020-03-01", "s,2020-02-30"], "n 1\ns 2\n")[0] == [1, 2]


@pytest.mark.parametrize(("observed", "written"), [("07:00+01:00", "06:00"), ("06:00", "07:00+01")])
def test_a_zone_on_one_side_only_gets_a_warning(observed, written, tmp_path):
    (path := tmp_path / "out").write_text(f"date,w\n2020-01-31 {written},5\n")
    with pytest.warns(UserWarning, match="zone in only one"):
        assert read_series(path, [("w", *read_dates([f"2020-01-31 {observed}"]))]) == [5]
    assert read_series(path, [("w", *read_dates([f"2020-01-31 {written}"]))]) == [5]


def test_a_long_table_takes_memory_by_its_rows_and_not_by_its_names(tmp_path):
    names = [f"w{number}" for number in range(2000)]
    (path := tmp_path / "out").write_text("date,name,value\n" + "".join(f"{date(2020, 1, 1)},{n},1\n" for n in names))
    tracemalloc.start()
    read_series(path, [(name, datetime(2020, 1, 1)) for name in names])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * len(names)  # a column for each name would take 16,000 bytes a row


def test_groups_match_in_any_letter_case(tmp_path):
    rows = "h,,1,,heads\np,,1,,Low flows\nq,,1,,low  FLOWS\n"
    noise = '[noise]\nstd = 0.5\n[noise.groups."LOW flows"]\nstd = 10\n'
    file = posed(tmp_path, rows, "", noise)
    density = file.problem().whitened.observations.log_prob(torch.zeros(3))
    assert float(density) == pytest.approx(stats.norm.logpdf(1, scale=[0.5, 10, 10]).sum())
    assert len(set(file.groups)) == 2
    with pytest.raises(ValueError, match="two sections"):
        posed(tmp_path, rows, "", noise + '[noise.groups."low flows"]\nstd = 1\n')
