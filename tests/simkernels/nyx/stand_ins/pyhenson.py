"""A STAND-IN for pyhenson and bridge.cpp. It lays out the stand-in Nyx's gas as AMReX does, ghost cells included."""

import ctypes
import json
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI

from tests.simkernels.nyx.stand_ins.nyx import evolve
from tests.simkernels.snapshot_files import boxes_of

NAMES = ("density", "xmom", "ymom", "zmom", "Temp")
ProcMap, NameMap = list, dict


class Puppet:
    def __init__(self, executable, arguments, _ranks, _names):
        self._steps, self._state = evolve(arguments, MPI.COMM_WORLD.rank == 0), None
        load, bridge = ctypes.CDLL, SimpleNamespace(fewsim_describe=lambda: self._describe())
        ctypes.CDLL = lambda name, *rest, **keys: bridge if name == executable else load(name, *rest, **keys)

    def proceed(self):
        self._state = next(self._steps, None)

    def running(self):
        return self._state is not None

    def _describe(self):
        step, plot, fields = self._state
        density = fields.density * 2.775e11 * fields.hubble**2 * fields.omega_b
        arrays = np.stack([density, *(density * fields.velocity), fields.temperature], axis=3)
        self._memory, boxes = [], []
        for part in boxes_of(density.shape, 8)[MPI.COMM_WORLD.rank :: MPI.COMM_WORLD.size]:
            memory = np.asfortranarray(np.pad(arrays[part], [(1, 1)] * 3 + [(0, 0)], constant_values=np.nan))
            self._memory.append(memory)
            box = {"start": [side.start for side in part], "shape": density[part].shape}
            for component, name in enumerate(NAMES):
                view = memory[1:-1, 1:-1, 1:-1, component]
                box[name] = {"address": view.ctypes.data, "strides": view.strides}
            boxes.append(box)
        universe = {
            "a": 1 / (1 + fields.redshift),
            "h": fields.hubble,
            "omega_m": fields.omega_m,
            "omega_b": fields.omega_b,
        }
        grid = {"cells": density.shape, "low": [0, 0, 0], "high": fields.size, "boxes": boxes}
        return json.dumps({"format": 1, "item": 8, "step": step, "plot_step": plot, **universe, **grid})
