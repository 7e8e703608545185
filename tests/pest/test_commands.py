"""Where a case's model runs, and what it is given."""

import sys

import numpy as np
import pytest

import torchlis as tl
from tests.pest_cases import FILES, write_case

pytestmark = pytest.mark.filterwarnings("ignore:.*steer PEST's own solvers")
PST = "case.pst"
EXPECTED = [[104, -96, 5, 6]]
FILTER = (
    FILES["model.py"].replace('open("in/model.in")', "sys.stdin").replace('open("MODEL.out", "w")', "sys.{stream}")
).replace("a, b, c, d", "import sys\na, b, c, d")


def run(path, x=(4.0, 2.0)):
    model = tl.read_pest(path).forward
    outputs = model([x])
    assert model.last_error is None
    return outputs.tolist()


@pytest.mark.parametrize(
    ("stream", "words"),
    [
        ("stdout", "< in/model.in > model.out"),
        ("stdout", '<IN\\Model.in>>"model.out" 2>nul'),
        ("stderr", "<in/model.in 1>model.out 2>&1"),
        ("stderr", "'a > b' 2> model.out < in/model.in > /dev/null"),
    ],
)
def test_a_command_reads_and_writes_the_files_that_it_is_pointed_to(stream, words, tmp_path):
    path = write_case(tmp_path, (PST, "model.py", f"model.py {words}"), model_py=FILTER.replace("{stream}", stream))
    assert run(path) == EXPECTED
    assert not path.with_name("model.out").exists()


@pytest.mark.parametrize("words", ["> ../log", "> {tmp}/log", ">", "> $HOME", "> a && b", "<< a"])
def test_a_redirection_that_leaves_the_copy_or_needs_a_shell_is_refused(words, tmp_path):
    with pytest.raises(ValueError, match=r"line 28: .*(is not within|needs a shell)"):
        tl.read_pest(write_case(tmp_path, (PST, "model.py", f"model.py {words.format(tmp=tmp_path)}")))


@pytest.mark.parametrize("depth", [1, 2])
def test_each_run_gets_a_copy_of_a_neighbouring_folder_and_of_no_other(depth, tmp_path):
    (model := tmp_path / "model").mkdir()
    (tmp_path / "other").mkdir()
    script = "import os\nos.chdir(os.path.dirname(__file__))\nassert not os.path.exists('../other')\n"
    (model / "model.py").write_text(script + FILES["model.py"])
    (model / "MODEL.out").write_text("stale")
    (above := tmp_path / ("pest" * (depth - 1))).mkdir(exist_ok=True)
    way = "..\\" * depth + "Model\\"
    changes = [(PST, f" {name}", f" {way}{name}") for name in ("model.py", "in\\model.in", "model.out")]
    assert run(write_case(above, *changes)) == EXPECTED
    assert sorted(path.name for path in model.iterdir()) == ["MODEL.out", "model.py"]
    assert (model / "MODEL.out").read_text() == "stale"


def test_two_templates_may_not_write_one_file(tmp_path):
    changes = (PST, "1 1 single", "2 1 single"), (PST, "Model.INS", "other.tpl ./in/model.in\nModel.INS")
    with pytest.raises(ValueError, match=r"model\.tpl and other\.tpl both write"):
        tl.read_pest(write_case(tmp_path, *changes, other_tpl="ptf ~\n~a    ~\n"))


def test_a_model_that_reads_no_exponent_gets_none(tmp_path):
    changes = (PST, "++ies", "++tpl_force_decimal(True) ++ies"), ("model.py", '"=")[1]', '"=")[1].split("e")[0]')
    path = write_case(tmp_path, *changes)
    assert run(path, (2e-5, 0.0))[0][3] == pytest.approx(3e-5)
    given = tl.read_pest(path).forward.function.as_given(np.array([[1e-30, 0]]), [], None)
    assert given.tolist() == [[0, 0]]


DOUBLING = 'text = open("MODEL.out").read()\nopen("MODEL.out", "w").write(text.replace("flow=5", "flow=10"))\n'


@pytest.mark.parametrize(("dercom", "flow"), [(1, 10), (2, 5)])
def test_commands_run_in_turn_unless_the_later_ones_are_for_derivatives(dercom, flow, tmp_path):
    second = PST, "model.py\n", f'model.py\n"{sys.executable}" -S doubling.py\n'
    path = write_case(tmp_path, second, (PST, "21 g 1.0 0.0 1", f"21 g 1.0 0.0 {dercom}"), doubling_py=DOUBLING)
    assert run(path) == [[104, -96, flow, 6]]


def test_a_windows_program_is_found_without_its_suffix(tmp_path):
    path = write_case(tmp_path, (PST, f'"{sys.executable}" -S model.py', "model.exe"))
    path.with_name("model").write_text(f'#!/bin/sh\nexec "{sys.executable}" -S model.py\n')
    path.with_name("model").chmod(0o755)
    assert run(path) == EXPECTED


def test_a_case_may_add_delimiters_to_its_instructions(tmp_path):
    instructions = "model.ins", "l1 @=@ !flow! @;@\n& @=@ !later!", "l1 !dum! !flow! !dum! !later!"
    option = PST, "++ies", "++additional_ins_delimiters(=;) ++ies"
    assert run(write_case(tmp_path, instructions, option)) == EXPECTED
