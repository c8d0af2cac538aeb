"""Telling from a program's last words that the machine failed it, and not its parameters.

The coordinator may import this module, so it needs nothing but the standard library.
"""

import re

_GPU = r"(CUDA|HIP|GPU|cuRAND|cuFFT|NCCL) (last )?error|SYCL exception|No GPU device found|uncorrectable (ECC|NVLink)"
# A GPU reports these when the program indexes with a NaN or fails an assertion, which parameters can bring about.
_PROGRAM_ON_A_GPU = re.compile(r"illegal (memory access|instruction)|device-side assert|misaligned address")
_MPI = r"[Ee]rror in (internal_Init|P?MPI_Init)|MPIDI_OFI_handle_cq_error|OFI poll failed|_pmi_\w+ failed"
_LAUNCHER = (
    r"srun: error: (Node failure|Unable to (create step|confirm allocation)|Task launch for|Application launch failed)"
    r"|DUE TO NODE FAILURE"
)
_FILE_SYSTEM = r"Stale file handle|Input/output error|transport endpoint shutdown|Transport endpoint is not connected"
_MACHINE = re.compile("|".join([_GPU, _MPI, _LAUNCHER, _FILE_SYSTEM]))


def machine_fault(log: str) -> str | None:
    """The first line of a failed program's log that blames a GPU, a node, the network, the launcher or the disks."""
    if _PROGRAM_ON_A_GPU.search(log):
        return None
    return next((line.strip() for line in log.splitlines() if _MACHINE.search(line)), None)
