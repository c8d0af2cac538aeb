"""A STAND-IN for Nyx: its command line, outputs and quiet failures, around gas that follows a made-up formula.

Keys of its own make it misbehave:
    stand_in.hold_at = STEP    wait there until a file named `release` appears
    stand_in.stderr = FILE     print that and exit 6, as Nyx does when it aborts
    stand_in.unrestartable = FILE   the same, but only while it reads a checkpoint, and while that file exists
    stand_in.slow_plots = 1    never finish a plotfile that was not asked for
    stand_in.plotfile = PATH   give a copy of this as the final plotfile
"""

import os
import shlex
import shutil
import sys
import time
from pathlib import Path

import numpy as np

from tests.simkernels.snapshot_files import Fields, write_plotfile

STEPS = 12
CHECKPOINT = "FAB ((8, (64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1)))((0,0,0) ({0},{0},{0}) (0,0,0)) 1\n"


class Keys:
    def __init__(self, arguments):
        lines = Path(arguments[0]).read_text().splitlines() + arguments[1:]
        pairs = (line.split("=", 1) for line in lines if "=" in line and not line.startswith("#"))
        self.values = {key.strip(): shlex.split(value, comments=True) for key, value in pairs}
        self.unread = {key for key in self.values if "misspelt" in key}

    def text(self, key):
        return self.values.get(key, [None])[0]

    def number(self, key, default=0.0):
        return float(self.text(key) or default)


def evolve(arguments, first_rank):
    """Yield (step, whether it is one to plot, fields) after each step. The temperature remembers the whole run."""
    keys = Keys(arguments)
    if keys.text("stand_in.stderr"):
        print(Path(keys.text("stand_in.stderr")).read_text(), file=sys.stderr, flush=True)
        os._exit(6)
    cells = int(keys.number("amr.n_cell"))
    rng = np.random.default_rng(0)
    waves = rng.normal(size=(4, cells, cells, cells))
    for axis in (1, 2, 3, 1, 2, 3):
        waves = (np.roll(waves, 1, axis) + waves + np.roll(waves, -1, axis)) / 3
    waves /= waves.std()
    density = np.exp(0.6 * waves[0]) / np.exp(0.6 * waves[0]).mean()
    heating = keys.number("nyx.uvb_density_A", 1) * density ** (0.5 + 0.5 * keys.number("nyx.uvb_density_B"))
    cosmology = [keys.number(f"nyx.comoving_{name}") for name in ("h", "OmM", "OmB")]

    final = keys.number("nyx.final_z")
    step, temperature = _restart(keys, cells, first_rank)
    last = min(STEPS, keys.number("max_step", STEPS))
    while step < last:
        step += 1
        redshift = final + STEPS - step
        temperature = 0.8 * temperature + 3000 * heating * (redshift < 9) + 10
        fields = Fields(
            density, temperature, 15 * waves[1:], keys.number("geometry.prob_hi") / cells, redshift, *cosmology
        )
        plot = any(abs(float(z) - redshift) < 1e-6 for z in keys.values["nyx.plot_z_values"])
        if Path("dump_and_stop").exists():
            last = step
        if first_rank:
            _write(keys, step, fields, plot, ending=step == last)
            print(f"STEP = {step}", flush=True)
        yield step, plot, fields
        while step == keys.number("stand_in.hold_at") and not Path("release").exists():
            time.sleep(0.02)
    if first_rank and keys.unread:
        print("Unused ParmParse Variables:", *(f"  [TOP]::{key}(nvals = 1)  :: [1]" for key in keys.unread), sep="\n")


def _restart(keys, cells, first_rank):
    if not keys.text("amr.restart"):
        return 0, np.zeros((cells,) * 3)
    path = Path(keys.text("amr.restart"))
    if first_rank:
        print(f"restarting calculation from file: {path}", flush=True)
    for complaint in (path / "garbled", Path(keys.text("stand_in.unrestartable") or "")):
        if complaint.is_file():
            print(complaint.read_text(), file=sys.stderr, flush=True)
            os._exit(6)
    if not (path / "DM").exists():
        print(f"amrex::Error::0::Couldn't open file: {path}/DM/Header !!!", file=sys.stderr, flush=True)
        os._exit(6)
    print("Restart time = 0 seconds.", flush=True)
    state = (path / "Level_0/SD_0_New_MF_D_00000").read_bytes().split(b"\n", 1)[1]
    return int((path / "Header").read_text()), np.frombuffer(state).reshape((cells,) * 3)


def _write(keys, step, fields, plot, ending):
    asked = Path("dump_and_continue").exists()
    Path("dump_and_continue").unlink(missing_ok=True)
    if keys.number("amr.checkpoint_files_output", 1) and (
        ending or asked or step % keys.number("amr.check_int", 1e9) == 0
    ):
        path = Path(f"chk{step:05}.temp")
        (path / "Level_0").mkdir(parents=True)
        (path / "DM").mkdir()
        (path / "Header").write_text(str(step))
        (path / "comoving_a").write_text(str(1 / (1 + fields.redshift)))
        (path / "job_info").write_text(f"nyx.comoving_h = {fields.hubble}\n")
        (path / "Level_0/SD_0_New_MF_H").write_text("FabOnDisk: SD_0_New_MF_D_00000 0\n")
        line = CHECKPOINT.format(len(fields.density) - 1)
        (path / "Level_0/SD_0_New_MF_D_00000").write_bytes(line.encode() + fields.temperature.tobytes())
        path.rename(path.stem)
    if keys.number("amr.plot_files_output", 1) and (ending or plot):
        path = Path(f"plt{step:05}.temp")
        if ending and keys.text("stand_in.plotfile"):
            shutil.copytree(keys.text("stand_in.plotfile"), path, copy_function=shutil.copyfile)
            for folder in (path, *path.glob("**/")):
                folder.chmod(0o755)
        else:
            write_plotfile(path, fields)
        while keys.number("stand_in.slow_plots") and not plot:
            time.sleep(0.02)
        path.rename(path.stem)


def main():
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0":
        for _ in evolve(sys.argv[1:], first_rank=True):
            pass
