"""Heat spreads along a rod that is held at 100 °C at one end, and leaks into air at 0 °C. Each rank has a stretch."""

import numpy as np
from mpi4py import MPI

CELLS, DX, DT = 60, 0.5, 0.05  # cm, s
THERMOMETERS = np.array([5, 11, 23])  # cells


def simulate(run):
    """Step in time, and hand over to the analysis every 20 s."""
    comm, diffusivity, loss = run.comm, run.parameters["diffusivity"], run.parameters["loss"]
    left = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
    right = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
    cells = np.array_split(np.arange(CELLS), comm.size)[comm.rank]
    u = np.zeros(len(cells) + 2)  # with a ghost cell at each end
    u[0] = 100.0 if comm.rank == 0 else 0.0
    run.shared.update(cells=cells, temperature=u[1:-1])  # a view, so the analysis sees every update
    for step in range(1, 1601):
        comm.Sendrecv(u[-2:-1], right, recvbuf=u[:1], source=left)
        comm.Sendrecv(u[1:2], left, recvbuf=u[-1:], source=right)
        u[1:-1] += DT * (diffusivity * np.diff(u, 2) / DX**2 - loss * u[1:-1])
        if step % 400 == 0:
            yield


def read_thermometers(run):
    """Give all readings so far, after each turn of the simulation. The last list is compared with the data."""
    readings = []
    while True:
        cells, temperature = run.shared["cells"], run.shared["temperature"]
        readings += list(run.comm.allreduce((cells == THERMOMETERS[:, None]) @ temperature))
        run.derived["mean_temperature"] = run.comm.allreduce(temperature.sum()) / CELLS
        yield readings
