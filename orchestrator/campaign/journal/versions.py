"""Everything that the last digit of a decision can depend on."""

import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import orchestrator.inference
from orchestrator.settings.releases import LATEST

INFERENCE = {"inference version", "inference"}  # of the keys below, those that tell one method from another


def versions() -> dict[str, str]:
    sources = sorted(Path(orchestrator.inference.__file__).parent.rglob("*.py"))
    return {
        "fewsim": orchestrator.__version__,
        "release": LATEST,
        **{name: metadata.version(name) for name in ("numpy", "scipy", "emcee")},
        "python": platform.python_version(),
        "inference version": str(orchestrator.inference.VERSION),
        "inference": hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12],
        "system": f"{platform.system()} {platform.machine()} {' '.join(platform.libc_ver())}".strip(),
        "processor": _processor(),
        "arithmetic": _trial_fit(),
    }


def _processor() -> str:
    """NumPy and BLAS pick their kernels, and so their rounding, by the processor's instructions."""
    import numpy as np
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS)
    from threadpoolctl import threadpool_info

    kernels = sorted({library["architecture"] for library in threadpool_info() if library.get("architecture")})
    return " ".join([*kernels, *np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])])


@cache
def _trial_fit() -> str:
    """A digest of one small emulator, which changes with whatever the names and numbers of versions fail to show."""
    import numpy as np

    from orchestrator.inference.learner import Learner, Trial

    learner = Learner({"x": {"min": 1, "max": 2}}, [1.0, 2.0], [[0.02, 0.01], [0.01, 0.02]])
    for i, x in enumerate([1.0, 1.3, 1.7, 2.0]):
        learner.tell(Trial(i, np.array([x])), [x**x, 1 + np.sin(3 * x)])
    return hashlib.sha256(np.array(learner.predict([[1.5]])).tobytes()).hexdigest()[:12]
