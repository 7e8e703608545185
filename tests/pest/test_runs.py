"""The ensembles of PESTPP-IES as free runs, and our realizations as its ensembles."""

import re
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

import torchlis as tl
from tests.oracles import randn
from tests.pest.test_gaussians import option
from tests.pest_cases import omit_pictures, write_case
from torchlis.cli import main
from torchlis.cli.pest_file import PestFile

pytestmark = pytest.mark.filterwarnings("ignore:.*steer PEST's own solvers", "ignore::ResourceWarning")
X = (0.3 * randn(6, 2) + 1).numpy()
A, B = X[:, 0], 10 ** X[:, 1]
NAMES = ["0", "1", "2", "3", "4", "BASE"]
PARAMETERS = pd.DataFrame({"UNTIED": B, "A": A, "C": 3.0, "D": A / 2}, index=NAMES)
OUTPUTS = pd.DataFrame({"LATER": 1.5 * A, "H1": A + B, "H2": A - B, "FLOW": 5.0}, index=NAMES)
Y = OUTPUTS[["H1", "H2", "FLOW", "LATER"]].to_numpy()


def write_iteration(folder, stem, parameters=PARAMETERS, outputs=OUTPUTS):
    parameters.to_csv(folder / f"{stem}.par.csv", index_label="real_name", float_format="%.6g")
    outputs.to_csv(folder / f"{stem}.obs.csv", index_label="real_name", float_format="%.6g")
    return folder / f"{stem}.par.csv"


def assert_rows(runs, rows):
    assert runs.labels[0].names == ["a", "log10(untied)"] and len(runs) == len(rows)
    assert np.allclose(runs.inputs, X[rows], atol=1e-5) and np.allclose(runs.outputs, Y[rows], rtol=1e-5)


def test_a_jobs_folder_gives_each_run_that_finished_once_by_its_name(tmp_path):
    write_iteration(tmp_path, "case.2", PARAMETERS[:4], OUTPUTS.iloc[[3, 0, 2]])
    write_iteration(tmp_path, "CASE.10", PARAMETERS[3:], OUTPUTS[::-1])
    write_iteration(tmp_path, "other.0")
    PARAMETERS.to_csv(tmp_path / "case.11.par.csv")  # the job was stopped before it ran these
    assert_rows(tl.read_pest_runs(write_case(tmp_path), tmp_path), [0, 2, 3, 4, 5])


@pytest.mark.parametrize(("writer", "suffix"), [("to_binary", "jcb"), ("to_dense", "bin")])
def test_binary_ensembles_are_read(writer, suffix, tmp_path):
    import pyemu

    for kind, table in ("par", PARAMETERS), ("obs", OUTPUTS):
        getattr(pyemu.Matrix.from_dataframe(table), writer.replace("binary", "coo"))(
            str(tmp_path / f"job.0.{kind}.{suffix}")
        )
    assert_rows(tl.read_pest_runs(write_case(tmp_path), tmp_path), list(range(6)))


@pytest.mark.parametrize(("name", "value"), [("C", 3.01), ("D", 7.0), ("UNTIED", 2000.0), ("UNTIED", np.nan)])
def test_a_run_of_another_model_is_left_out(name, value, tmp_path):
    changed = PARAMETERS.copy()
    changed.loc["1", name] = value
    with pytest.warns(UserWarning, match=f"1 of the 6 realizations have values of '{name.lower()}'"):
        runs = tl.read_pest_runs(write_case(tmp_path), write_iteration(tmp_path, "job.1", changed))
    assert_rows(runs, [0, 2, 3, 4, 5])


@pytest.mark.parametrize(
    ("parameters", "outputs", "words"),
    [
        (PARAMETERS.drop(columns="A"), OUTPUTS, "no values of 'a'"),
        (PARAMETERS, OUTPUTS.drop(columns="H2"), "no values of 'h2'"),
        (PARAMETERS, OUTPUTS.add_prefix("r", axis=0), "share no realization"),
        (PARAMETERS, OUTPUTS.iloc[[0, 0]], "'0' twice"),
        (PARAMETERS.assign(C=4), OUTPUTS, "Use the control file of that job"),
    ],
)
def test_ensembles_of_another_case_are_refused(parameters, outputs, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        tl.read_pest_runs(write_case(tmp_path), write_iteration(tmp_path, "job.1", parameters, outputs))


@pytest.mark.parametrize("by_reals", [True, False])
def test_the_ensembles_that_we_write_come_back_as_the_same_runs(by_reals, tmp_path):
    file = PestFile(path := write_case(tmp_path, option(f"ies_csv_by_reals({by_reals})")))
    file.write_ensembles(tl.Runs(X, Y), tmp_path)
    table = pd.read_csv(tmp_path / "realizations.par.csv", index_col=0)
    assert np.allclose((table if by_reals else table.T)[["untied", "a", "c", "d"]], PARAMETERS)
    assert_rows(tl.read_pest_runs(path, tmp_path / "realizations.par.csv"), list(range(6)))
    file.write_ensembles(None, tmp_path)
    assert not list(tmp_path.glob("realizations*"))


@pytest.mark.slow
def test_a_job_starts_from_ensembles_and_pyemu_gets_its_phi_from_those_it_writes(tmp_path, capsys, monkeypatch):
    import pyemu

    # pyEMU reads neither Fortran's exponent nor a name with "tied" in it.
    changes = ("case.pst", "untied log factor 1.0D+01", "b log factor 10"), ("model.tpl", "~UNTIED", "~b     ")
    path = write_case(tmp_path, *changes)
    omit_pictures(monkeypatch)
    write_iteration(tmp_path, "case.0", PARAMETERS.rename(columns={"UNTIED": "B"}))
    out = tmp_path / "out"
    main(["solve", str(path), "--budget", "50", "--seed", "0", "--runs", str(tmp_path), "--out", str(out)])
    posterior = tl.load(out / "posterior.safetensors")
    assert len(posterior.runs) == posterior.diagnostics.model_runs + 6
    with ExitStack() as files:  # pyEMU leaves the control file open
        monkeypatch.setattr(pyemu.pst.pst_handler, "open", lambda *given: files.enter_context(open(*given)), False)
        case = pyemu.Pst(str(path))
    phis = pyemu.ObservationEnsemble.from_csv(case, str(out / "realizations.obs.csv")).phi_vector
    assert float(re.search(r"Φ = ([\d.]+),", capsys.readouterr().out)[1]) == pytest.approx(phis.median(), rel=1e-4)
    drawn = pyemu.ParameterEnsemble.from_csv(case, str(out / "realizations.par.csv"))
    assert np.allclose(drawn.loc[:, "b"].values, 10 ** posterior.realizations.inputs[:, 1].numpy())
