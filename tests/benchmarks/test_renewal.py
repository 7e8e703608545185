"""The mechanism behind `python -m benchmarks`. Its workers import this file, which therefore imports no torch."""

import os
from pathlib import Path

import pytest

from benchmarks.published import require
from benchmarks.renewal.markdown import grid, middle, ratio
from benchmarks.renewal.pages import Pages
from benchmarks.renewal.renew import renew
from benchmarks.renewal.store import Store
from benchmarks.renewal.table import Table, Trial, seeded

OTHER = "<!-- begin other -->\nkept\n<!-- end other -->\n"
PAGE = f"Before.\n\n<!-- begin squares -->\nold\n<!-- end squares -->\n\n{OTHER}"


def square(log, number):
    with open(log, "a") as file:
        print(number, file=file)
    return {"square": number**2}


def process(seed):
    return {"id": os.getpid(), "threads": os.environ["OPENBLAS_NUM_THREADS"]}


def lacks_data():
    require(Path("absent.csv"))


def lacks_package():
    import absent_peer  # noqa: F401


def lacks_own_file():
    open("absent.csv").close()


def dies():
    os._exit(3)


class Picture:
    def __init__(self, rows):
        self.text = " ".join(rows)

    def savefig(self, path, dpi):
        path.write_text(self.text)


class Project:
    def __init__(self, root):
        self.root = root
        self.readme, self.log, self.results = root / "README.md", root / "log", root / "results.jsonl"
        self.picture, self.source = root / "docs" / "figures" / "rows.png", root / "package" / "module.py"
        for path, text in (self.readme, PAGE), (self.log, ""), (self.picture, "old"), (self.source, "a = 1"):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)

    def square(self, number, **options):
        return Trial(square, (str(self.log), number), **options)

    def made(self):
        return sorted(map(int, self.log.read_text().split()))

    def store(self, accept_older=False):
        return Store(self.results, self.source.parent, accept_older)

    def renew(self, accept_older=False, partial=False, workers=2, marker="squares", **trials):
        def describe(rows):
            return grid({"row": name, "square": row["only"][0]["square"]} for name, row in rows.items())

        table = Table({row: {"only": [t]} for row, t in trials.items()}, {marker: describe}, {"rows.png": Picture})
        return renew({"demo": table}, self.store(accept_older), Pages(self.root), workers, partial)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_a_table_is_written_between_its_markers_alone_and_a_shared_trial_is_made_once(project):
    assert project.renew(two=project.square(2), three=project.square(3), again=project.square(2))
    table = "| row | square |\n| --- | --- |\n| two | 4 |\n| three | 9 |\n| again | 4 |\n"
    assert project.readme.read_text() == PAGE.replace("old\n", f"\n{table}\n")
    assert project.picture.read_text() == "two three again" and project.made() == [2, 3]


def test_a_second_call_makes_only_what_a_kill_lost(project):
    trials = {"two": project.square(2), "three": project.square(3)}
    project.renew(workers=1, **trials)
    project.results.write_text(project.results.read_text()[:-5])
    for _ in range(2):
        project.renew(**trials)
        assert project.made() == [2, 3, 3]


def test_after_a_change_of_the_source_only_lasting_results_are_reused_unless_older_ones_are_accepted(project, capsys):
    trials = {"ours": project.square(2), "peer": project.square(3, lasting=True)}
    project.renew(**trials)
    project.source.write_text("a = 2")
    project.renew(accept_older=True, **trials)
    assert project.made() == [2, 3] and "1 results of another version of torchlis are acc" in capsys.readouterr().err
    project.renew(**trials)
    assert project.made() == [2, 2, 3]


def test_a_result_is_not_stored_if_the_source_changed_meanwhile(project):
    store = project.store()
    project.source.write_text("a = 2")
    with pytest.raises(SystemExit, match="changed while the trials ran"):
        store.add(project.square(2), {"square": 4})


def test_absent_data_and_packages_are_skipped_by_name_and_the_full_table_stays_unless_asked(project, capsys):
    trials = {"data": Trial(lacks_data), "peer": Trial(lacks_package), "two": project.square(2)}
    assert project.renew(**trials)
    printed, said = capsys.readouterr()
    assert "Skipped data in demo: absent.csv is absent" in said
    assert "Skipped peer in demo: the package absent_peer" in said
    assert "| two | 4 |" in printed and "Not written: demo" in said
    assert project.readme.read_text() == PAGE and project.picture.read_text() == "old"
    project.renew(partial=True, **trials)
    assert "| two | 4 |\n\nThese were not measured: data; peer." in project.readme.read_text()


def test_trials_that_raise_or_die_are_named_and_the_others_go_on(project, capsys):
    assert not project.renew(workers=1, raises=Trial(lacks_own_file), dies=Trial(dies), two=project.square(2))
    said = capsys.readouterr().err
    assert "Failed raises in demo: FileNotFoundError" in said
    assert "Failed dies in demo: its process died with status 3" in said
    assert project.store().get(project.square(2)) == {"square": 4} and project.readme.read_text() == PAGE


def test_a_worker_has_one_thread_and_is_reused_unless_a_trial_must_be_alone(project):
    trials = [*seeded(2, process), Trial(process, (2,), alone=True), Trial(process, (3,))]
    renew({"demo": Table({"row": {"all": trials}})}, project.store(), Pages(project.root), workers=1)
    found = [project.store().get(trial) for trial in trials]
    assert found[0] == found[1] and len({each["id"] for each in found}) == 3
    assert {each["threads"] for each in found} == {"1"}


def test_a_table_with_no_marker_is_refused_before_any_trial(project):
    with pytest.raises(SystemExit, match=r"No page has .* for cubes"):
        project.renew(marker="cubes", two=project.square(2))
    assert project.made() == []


def test_nan_counts_as_the_worst_figure_and_ratios_are_taken_seed_by_seed():
    assert middle([{"error": error} for error in (0.2, float("nan"), 0.1)], "error") == "0.200"
    above, below = ([{"time": time} for time in times] for times in ((2, 9, 40), (2, 3, 2)))
    assert ratio(above, below, "time") == "3.00 (1.00 to 20)"
