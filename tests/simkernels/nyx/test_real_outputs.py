"""What the real Nyx printed and wrote."""

import shutil

import pytest

from simkernels.nyx import logs, outputs


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("badrestart", "Couldn't open file: chk99999/Header"),
        ("badvalue", 'nyx.comoving_h Expected an "d" type  which can\'t be parsed from the string "abc"'),
        ("missingkey", "nyx.comoving_h not found in table"),
        ("noparticles", "Couldn't open file: nope.nyx"),
        ("nouvb", "Treecool file does not exist at nope"),
        ("truncic", "InitFromBinaryFile(): invalid particle"),
    ],
)
def test_the_error_line_is_found_among_the_noise(reference_data, name, words):
    line = logs.error_line("", (reference_data / f"nyx/failures/{name}.stderr").read_text())
    assert line.endswith(words)
    assert len(line) < 200


def test_a_kill_is_found_in_what_the_launcher_printed(reference_data):
    assert logs.error_line((reference_data / "nyx/failures/sigkill.stdout").read_text(), "") == "Killed (signal 9)"


def test_a_good_run_has_no_error_line_and_lists_its_unused_keys(reference_data):
    stdout = (reference_data / "nyx/lya32.stdout").read_text()
    assert (logs.error_line(stdout, ""), logs.unused_keys(stdout)) == (None, ["amr.probin_file"])


def test_only_finished_outputs_of_this_run_are_found(reference_data, tmp_path):
    for name in ("plt00299", "plt00300.temp", "plt00299.old.123"):
        shutil.copytree(reference_data / "nyx/lya32", tmp_path / name, ignore=shutil.ignore_patterns("DM", "Level_0"))
        (tmp_path / name).chmod(0o755)
    (tmp_path / "plt00400").symlink_to(reference_data / "nyx/lya64")
    [found] = outputs.find(tmp_path, "plt")
    assert (found.step, found.redshift) == (299, pytest.approx(4.2, abs=1e-9))


def test_an_output_that_lacks_its_last_byte_is_not_whole(reference_data, tmp_path):
    real = reference_data / "nyx/lya64"
    (tmp_path / "Level_0").mkdir()
    for name in ("Header", "Level_0/Cell_H"):
        shutil.copyfile(real / name, tmp_path / name)
    (tmp_path / "Level_0/Cell_D_00000").write_bytes((real / "Level_0/Cell_D_00000").read_bytes()[:-1])
    assert (outputs.is_whole(real), outputs.is_whole(tmp_path)) == (True, False)
