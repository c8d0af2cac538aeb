"""What a program finds in its folder, what it can reach from there, and what is removed afterwards."""

import json
import re

import pytest

from orchestrator.campaign.definition.settings import override
from orchestrator.errors import InputError
from orchestrator.simulators import arguments
from tests.simulators.programs import Bench


def shell(line):
    return ["sh", "-c", line]


@pytest.mark.parametrize("keys", [{}, {"files": ["system"]}, {"copy": ["system"]}], ids=["alone", "linked", "copied"])
def test_a_template_keeps_its_relative_path_and_its_original(tmp_path, keys):
    contents = {"system/deep/settings": "{a} {b}", "system/mesh": "7"}
    bench = Bench(
        tmp_path, contents, command=shell("cp system/deep/settings out"), templates=["system/deep/settings"], **keys
    )
    assert bench.run().values == bench.run().values == [[1, 2]]
    assert (tmp_path / "system/deep/settings").read_text() == "{a} {b}"
    assert (bench.folder / "system/mesh").exists() == bool(keys)


@pytest.mark.parametrize("template", ["inputs/run.ini", "../run.ini", "run.ini/run.ini"])
def test_a_template_and_a_linked_file_from_another_folder_are_also_at_the_top(tmp_path, template):
    (project := tmp_path / "project").mkdir()
    contents = {template: "{a} {b}", "tables/cooling": ""}
    keys = {"templates": [template], "files": ["tables/cooling"]}
    assert Bench(project, contents, command=shell("cat run.ini cooling > out"), **keys).run().values == [[1, 2]]


def test_templates_of_one_name_in_two_folders_and_a_template_that_is_the_program(tmp_path, monkeypatch):
    contents = {"x/in": "{a} ", "y/in": "{b}", "run": '#!/bin/sh\ncat "$@" > out; test {a} = 1.0'}
    bench = Bench(tmp_path, contents, command=["./run", "x/in", "y/in"], templates=["x/in", "y/in", "run"])
    assert bench.run().values == [[1, 2]]
    monkeypatch.chdir(tmp_path)
    assert override(bench.campaign, ['simulator.templates=["x/in", "y/in", "run"]']).simulator == bench.simulator


def test_copies_shield_the_originals_even_through_links(tmp_path):
    script = '#!/bin/sh\ncd "${0%/*}"; test ! -e out && echo $(cat ../state near) > out; echo 9 | tee ../state near far'
    (tmp_path / "case").mkdir()
    (tmp_path / "case/far").symlink_to("../outside")
    (tmp_path / "case/near").symlink_to(tmp_path / "case/start")
    contents = {"state": "3\n", "case/start": "4\n", "outside": "5\n", "case/Allrun": script, "case/out": "0 0"}
    bench = Bench(tmp_path, contents, command=["case/Allrun"], copy=["state", "case"], output="case/out")
    assert bench.run().values == [[3, 4]]
    assert all((tmp_path / name).read_text() == content for name, content in contents.items())
    assert (bench.folder / "case/start").read_text() == "9\n"
    assert bench.simulator.shared_inputs() == []


@pytest.mark.parametrize(
    ("ending", "keys", "kept"),
    [("interrupted", {}, "folder"), ("exited", {}, ""), ("exited", {"checkpoint_interval": 60}, "folder file")],
)
def test_a_later_attempt_keeps_checkpoints_but_not_the_inputs_that_a_failure_spoilt(tmp_path, ending, keys, kept):
    bench = Bench(tmp_path, {"state": "old", "case/state": "old"}, command=["true"], copy=["state", "case"], **keys)
    folder = bench.stage()
    for name in ("state", "case/state", "case/checkpoint"):
        (folder / name).write_text("later")
    (folder / "attempt-1").mkdir()
    (folder / "attempt-1/exit.json").write_text(json.dumps({"ending": ending, "code": 1, "began": 0, "seconds": 0}))
    bench.stage()
    assert (folder / "case/checkpoint").read_text() == "later"
    assert (folder / "case/state").read_text() == ("later" if "folder" in kept else "old")
    assert (folder / "state").read_text() == ("later" if "file" in kept else "old")


@pytest.mark.parametrize("name", ["field.dat", "./field", "work/run.log"])
def test_a_stray_file_does_not_change_where_a_program_writes(tmp_path, name):
    contents = {name: "written by sim.sh", "sim.sh": f'#!/bin/sh\necho $1 $2 > "$3"; cp {name} out'}
    bench = Bench(tmp_path, contents, command=["./sim.sh", "{a}", "{b}", name])
    assert bench.run().values == [[1, 2]]
    assert (tmp_path / name).read_text() == "written by sim.sh"
    assert bench.simulator.shared_inputs() == [tmp_path / "sim.sh"]
    assert "its own copy" in bench.simulator.rehearse(bench.task(), {})[0]


def test_a_stray_file_that_the_program_appends_to_brings_a_warning(tmp_path):
    bench = Bench(tmp_path, {"sums": "1 "}, command=[*shell('echo 2 >> "$0"; cp sums out'), "sums"])
    assert "appends to sums" in bench.run().notes[0]


def test_scripts_and_inputs_that_are_named_as_arguments_are_found_with_their_neighbours(tmp_path, monkeypatch):
    monkeypatch.setattr(arguments, "LARGEST_COPY", 100)
    script = 'cat "$1" "$(dirname "$2")/$(cat "$2")" "$3" "$(dirname "$0")/blank" > out'
    contents = {
        "sim": script,
        "one": "1 ",
        "conf/main": "two.txt",
        "conf/two.txt": "2",
        "large": " " * 101,
        "blank": "",
    }
    bench = Bench(tmp_path, contents, command=["sh", "-e", "sim", "one", "conf/main", "large"])
    assert bench.run().values == [[1, 2]]
    assert bench.simulator.shared_inputs() == [tmp_path / name for name in ("sim", "conf/main", "large")]
    bench.simulator.clean_up(bench.folder)
    assert not (bench.folder / "one").exists()


def test_an_outputs_name_is_filled_for_each_cheap_value_and_never_taken_from_an_earlier_attempt(tmp_path):
    line = "test -e once || for b in {b}; do echo {a} $b > p_$b.txt; done; touch once"
    bench = Bench(tmp_path, command=shell(line), output="p_{b}.txt")
    task = bench.task([{"a": 1.0, "b": 2.0}, {"a": 1.0, "b": 2.5}])
    assert bench.run(task).values == [[1, 2], [1, 2.5]]
    with pytest.raises(ValueError, match=r"wrote no p_2\.0\.txt"):
        bench.run(task)


@pytest.mark.parametrize("patterns", [["*"], ["**"], ["**/*", "tables/*"], ["dump.*", "deep", "tables/*", "tables"]])
def test_remove_spares_the_records_the_output_and_all_that_is_behind_a_link(tmp_path, patterns):
    line = "mkdir -p deep/er; touch dump.1 deep/er/x .stamp; echo 1 2 > deep/out"
    bench = Bench(tmp_path, {"tables/x": ""}, command=shell(line), files=["tables"], output="deep/out", remove=patterns)
    bench.run()
    for _ in range(2):
        bench.simulator.clean_up(bench.folder)
    left = {str(path.relative_to(bench.folder)) for path in bench.folder.rglob("*")}
    assert left - {".fewsim-outputs"} == {".stamp", "request.json", "exit.json", "stdout", "stderr", "deep", "deep/out"}
    assert (tmp_path / "tables/x").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"remove": ["../*"]}, "not inside a simulation's folder"),
        ({"remove": ["stdout"]}, "fewsim's own record"),
        ({"remove": ["dump_{a}"]}, "braces are not filled"),
        ({"copy": [".."]}, "holds the campaign itself"),
        ({"copy": ["case"], "files": ["case"]}, "would both be case"),
        ({"files": ["case"], "output": "case/out"}, "all simulations share case"),
        ({"copy": ["case/x"], "output": "case/x"}, "both the output and one of the inputs"),
        ({"places": ["case/x"]}, "Remove it"),
        ({"command": shell("$FEWSIM_LAUNCH ./step")}, "Add launch = false"),
        ({"command": ["mpiexec", "-n", "2", "true"], "ranks": 2}, "would start mpiexec again"),
    ],
)
def test_keys_that_cannot_take_effect_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Bench(tmp_path, {"case/x": "", "mpiexec": "#!/bin/sh"}, **{"command": ["true"]} | keys)
