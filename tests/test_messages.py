"""Messages are for people. Programs read a notice's code, an error's key and a pause's cause."""

import ast
import pickle
import re
from pathlib import Path

import pytest

from orchestrator import InputError

ROOT = Path(__file__).resolve().parents[1]
MESSAGE = re.compile(
    r"str\((e|error|problem|pause|stop)\)|(\w+\.)*(note|warning|doubt|caveat|sentence|message|gist|cure)|notice\.text"
)
READERS = {"startswith", "endswith", "partition", "rpartition", "split", "rsplit", "find", "index", "count"}
READERS |= {"match", "fullmatch", "search", "findall", "finditer", "sub"}

# These read the words of other programs, or of a release that is out.
EXEMPT = {
    "orchestrator/campaign/journal/migrations.py": "earlier releases",
    "orchestrator/dispatch/slurm/scheduler.py": "Slurm",
    "orchestrator/settings/toml_file.py": "tomllib",
    "simkernels/kinds/importing.py": "the dynamic linker",
    "simkernels/lya/snapshots/hdf5.py": "HDF5",
}


def readings(source):
    """The places where something that is named as a message is searched, cut up or compared with words."""
    for node in ast.walk(ast.parse(source)):
        read = []
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in READERS and node.args:
            read = [node.func.value, *node.args]
        elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            read = node.comparators
        elif isinstance(node, ast.Compare) and isinstance(getattr(node.comparators[0], "value", None), str):
            read = [node.left]
        if any(MESSAGE.fullmatch(ast.unparse(part)) for part in read):
            yield ast.unparse(node)


def test_no_code_outside_a_migration_reads_a_message():
    files = {
        file.relative_to(ROOT).as_posix(): file
        for top in ("orchestrator", "simkernels")
        for file in (ROOT / top).rglob("*.py")
    }
    assert not [(name, line) for name in files.keys() - EXEMPT for line in readings(files[name].read_text())]


@pytest.mark.parametrize(
    "line", ["'a' in str(error)", "AT.fullmatch(warning)", "caveat.startswith(x)", "state.message == 'Stopped.'"]
)
def test_that_check_sees_a_reading(line):
    assert list(readings(line)) == [line]


def test_an_error_leads_with_its_key_ends_with_its_cure_and_survives_a_pickle():
    error = pickle.loads(pickle.dumps(InputError("it is empty.", key="data.file", cure="Fill it.")))
    assert (str(error), error.key, error.cure) == ("data.file: it is empty. Fill it.", "data.file", "Fill it.")
    assert error.concerns("data") and not error.concerns("simulator")
