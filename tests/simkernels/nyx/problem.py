"""A cosmological box small enough for the real Nyx to run in seconds, made from nothing but formulas."""

import math
import struct

import numpy as np

CELLS, SIZE, START = 16, 4.0, 30.0  # Mpc, redshift
HUBBLE, OMEGA_M, OMEGA_B = 0.7, 0.3, 0.045
REIONISATION = 9.0
REDSHIFT = 4.2
K = [0.02, 0.028, 0.04, 0.055, 0.075]

INPUTS = f"""
max_step = 1000
amr.v = 1
amr.n_cell = {CELLS} {CELLS} {CELLS}
amr.max_grid_size = {CELLS // 2}
amr.max_level = 0
amr.checkpoint_files_output = 0
geometry.coord_sys = 0
geometry.prob_lo = 0 0 0
geometry.prob_hi = {SIZE} {SIZE} {SIZE}
geometry.is_periodic = 1 1 1
nyx.lo_bc = 0 0 0
nyx.hi_bc = 0 0 0
nyx.comoving_h = {HUBBLE}
nyx.comoving_OmM = {OMEGA_M}
nyx.comoving_OmB = {OMEGA_B}
nyx.initial_z = {START}
nyx.final_z = 2
nyx.do_dm_particles = 1
nyx.particle_init_type = BinaryFile
nyx.binary_particle_file = particles
nyx.do_santa_barbara = 1
nyx.init_sb_vels = 1
nyx.do_hydro = 1
nyx.do_grav = 1
nyx.ppm_type = 1
nyx.h_species = 0.76
nyx.he_species = 0.24
nyx.small_dens = 50
nyx.small_temp = 0.01
nyx.heat_cool_type = 11
nyx.uvb_rates_file = "uvb"
nyx.sdc_split = 1
nyx.strang_split = 0
nyx.relative_max_change_a = 0.025
nyx.cfl = 0.9
nyx.init_shrink = 1
nyx.dt_cutoff = 1e-20
"""


# Keys to leave out, lines to add, and what the check says. The real Nyx aborts on each.
ABORTS = [
    ("max_step", "", "unless max_step or stop_time is set"),
    ("nyx.dt_cutoff", "", "aborts without nyx.dt_cutoff"),
    ("nyx.do_grav", "", "aborts without nyx.do_grav"),
    ("nyx.heat_cool_type", "", "heat_cool_type is 0 by default"),
    ("", "nyx.heat_cool_type = 3", "heat_cool_type is 3"),
    ("nyx.strang_split", "", "strang_split is 1 by default and nyx.sdc_split is 1"),
    ("nyx.uvb_rates_file", "", "aborts without nyx.uvb_rates_file"),
    ("", "nyx.ppm_type = 2", "Set it to 0 or 1"),
    ("geometry.is_periodic", "", "contradicts geometry.is_periodic"),
    ("", "amr.n_cell = 20 20 20", "20 is not a multiple of amr.blocking_factor, 8"),
    ("", "nyx.particle_init_type = AsciiFile", "does not go with nyx.particle_init_type"),
    ("", "nyx.particle_init_type = BinaryMetaFile", "is not a list of files"),
    ("", "nyx.particle_init_type = BinaryMortonFile", "takes a folder"),
    ("", "nyx.inhomo_reion = 1", "aborts without nyx.inhomo_zhi_file"),
    ("", "nyx.inhomo_reion = 1\nnyx.inhomo_grid = 16\nnyx.inhomo_zhi_file = zhi", '"zhi", which will not be in'),
    ("", "amr.restart = chk00010", '"chk00010", which will not be in'),
]


# The real Nyx takes max_step = 2 from this, and sets no other key.
CONDITIONAL = """
#if AMREX_SPACEDIM == 2
amr.n_cell = 16 16
#if AMREX_SPACEDIM > 1
max_step = 4
#endif
# elif (AMREX_SPACEDIM >= 3)
max_step = 2
#else
max_step = 5
#endif
#if this is a comment
&fortin
  max_step = 6
/
"""


def inputs_with(without, lines):
    kept = [line for line in INPUTS.splitlines() if line.partition(" =")[0] not in without.split()]
    return "\n".join([*kept, lines, ""])


def write(folder):
    """Write the inputs, and give the [simulator] keys that name them."""
    (folder / "inputs").write_text(INPUTS)
    np.savetxt(folder / "uvb", uvb_table())
    particles = _zeldovich()
    (folder / "particles").write_bytes(struct.pack("=qii", len(particles), 3, 4) + particles.tobytes())
    return {"kind": "nyx", "inputs": str(folder / "inputs"), "files": [str(folder / "uvb"), str(folder / "particles")]}


def uvb_table():
    """A background of the usual strength that fades to nothing at reionisation."""
    redshift = np.linspace(0, 15, 301)
    strength = np.clip((REIONISATION - redshift) / 3, 0, 1) ** 3
    return np.column_stack([np.log10(1 + redshift), np.outer(strength, [7e-13, 4e-13, 1e-17, 4e-24, 4e-24, 1e-27])])


def _zeldovich():
    """Rows of position (Mpc), mass (M☉) and velocity (km/s), for a linear contrast that grows to 0.9 by z = 4.2."""
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(CELLS, SIZE / CELLS)] * 3, indexing="ij"))
    k2 = (k**2).sum(axis=0)
    k2[0, 0, 0] = np.inf
    modes = np.fft.fftn(np.random.default_rng(1).normal(size=k2.shape)) * k2**-0.6
    modes *= 0.9 * (1 + REDSHIFT) / (1 + START) / np.fft.ifftn(modes).real.std()
    shift = np.fft.ifftn(1j * k / k2 * modes, axes=(1, 2, 3)).real.reshape(3, -1).T
    lattice = (np.indices(k2.shape).reshape(3, -1).T + 0.5) * SIZE / CELLS
    mass = OMEGA_M * 2.775e11 * HUBBLE**2 * (SIZE / CELLS) ** 3
    speed = 100 * HUBBLE * math.sqrt(OMEGA_M * (1 + START))
    return np.column_stack([(lattice + shift) % SIZE, np.full(len(shift), mass), speed * shift])
