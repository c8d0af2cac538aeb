"""The posterior's samples in other tools' formats, written without needing those tools."""

import csv
import io
import re
import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import State, read_state
from orchestrator.campaign.results import posterior
from orchestrator.campaign.results.result import CampaignResult
from orchestrator.errors import InputError
from orchestrator.inference.arrays import Array
from orchestrator.report import files
from orchestrator.report.quantities import Quantity, measured, parameters

STEM = "posterior"
# What a spreadsheet would compute. A sign and one word, as in -logL, can do nothing, and programs look for that name.
_FORMULA = re.compile(r"\s*(=|[-+@](?!\w*\Z))")


@dataclass(frozen=True)
class _Chain:
    state: State
    draws: posterior.Draws
    quantities: list[Quantity]  # the parameters, then the derived quantities
    columns: Array  # (n, quantities)
    caveat: str | None  # why the density is not the one that the samples were drawn from

    @property
    def typed_columns(self) -> list[Any]:
        return [x.astype(int) if one.whole else x for one, x in zip(self.quantities, self.columns.T, strict=True)]

    @property
    def log_posterior(self) -> Array:
        if self.draws.log_posterior is not None:
            return self.draws.log_posterior
        from orchestrator.campaign.results.learning import learner_of

        return learner_of(self.state).log_posterior(self.draws.samples)


def export(place: Path, form: str, output: Path | None = None) -> list[Path]:
    """Write the samples as "getdist", "arviz" or "csv". `output` is a file, a root name for GetDist, or a folder."""
    source, state = journal.locate(place), read_state(place)
    draws, caveat = _draws(state, source.parent, with_density=form != "csv")
    if caveat:
        print(f"Warning: {caveat}", file=sys.stderr)
    named = [*parameters(state), *(measured(state, name) for name in draws.derived)]
    chain = _Chain(state, draws, named, np.column_stack([draws.samples, *draws.derived.values()]), caveat)
    contents = _WRITERS[form](chain)
    if output is None or output.is_dir():
        paths = [(output or source.parent) / f"{STEM}{suffix}" for suffix in contents]
    elif len(contents) == 1:
        paths = [output]
    else:
        paths = [output.with_name(output.name.removesuffix(".txt") + suffix) for suffix in contents]
    for path in paths:
        if path.resolve() in (source.resolve(), source.with_name(posterior.NAME).resolve()):
            raise InputError(f"--output {path} is one of the campaign's own files. Choose another name.")
        if path.exists() and not path.is_file():
            raise InputError(f"--output {path} is not an ordinary file. Choose another name.")
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    return [files.replace(path, content) for path, content in zip(paths, contents.values(), strict=True)]


def _draws(state: State, directory: Path, with_density: bool) -> tuple[posterior.Draws, str | None]:
    note = state.other_inference
    if draws := posterior.final(state, directory):
        doubtful = note and with_density and draws.log_posterior is None
        return draws, f"{note} That includes the log posterior in this export." if doubtful else None
    rebuilt = CampaignResult(state, directory)
    with warnings.catch_warnings(action="ignore"):
        draws = posterior.Draws(rebuilt.samples, rebuilt.derived)
    return draws, note and f"{note} {posterior.NAME} is missing, so the samples too are drawn anew."


def _csv(chain: _Chain) -> dict[str, bytes]:
    text = io.StringIO()
    names = [f"'{one.name}" if _FORMULA.match(one.name) else one.name for one in chain.quantities]
    rows = zip(*(column.tolist() for column in chain.typed_columns), strict=True)
    csv.writer(text, lineterminator="\n").writerows([names, *rows])
    return {".csv": text.getvalue().encode()}


def _getdist(chain: _Chain) -> dict[str, bytes]:
    names = _distinct(re.sub(r"[\s*?#]", "_", one.name) for one in chain.quantities)
    rows = np.column_stack([np.ones(len(chain.columns)), -chain.log_posterior, chain.columns])
    bounds = chain.state.setup.sampled.values()
    lines = {
        ".txt": [
            *([f"# {chain.caveat}"] if chain.caveat else []),
            *(" ".join(map(repr, row)) for row in rows.tolist()),
        ],
        ".paramnames": (
            f"{name}{'*' * one.derived}\t{_latex(one)}" for name, one in zip(names, chain.quantities, strict=True)
        ),
        ".ranges": (
            f"{name} {given.min!r} {given.max!r}{' periodic' * given.periodic}"
            for name, given in zip(names, bounds, strict=False)
        ),
    }
    return {suffix: "".join(f"{line}\n" for line in content).encode() for suffix, content in lines.items()}


def _latex(quantity: Quantity) -> str:
    """A label as GetDist wants it: in maths mode, without the dollar signs. In its files # and ! are special."""
    from orchestrator.report.figures.style import mathematics

    def upright(text: str) -> str:
        words = re.sub(r"[\\$#!^~&]", "", " ".join(text.split()))
        return r"\mathrm{" + re.sub(r"([_%{} ])", r"\\\1", words) + "}" if words else ""

    def mixed(text: str) -> str:
        return "".join(part if i % 2 else upright(part) for i, part in enumerate(text.split("$")))

    label = mixed(mathematics(quantity.label) or "")
    unit = mixed(quantity.unit) if "$" in quantity.unit and mathematics(quantity.unit) else upright(quantity.unit)
    return re.sub(r"\\!|[#!]", "", (label or upright(quantity.name)) + (rf"\ [{unit}]" if unit else ""))


def _arviz(chain: _Chain) -> dict[str, bytes]:
    """NetCDF 4, which is HDF5 with a dimension scale on each axis."""
    import h5py

    names = _distinct(["chain", "draw", *(re.sub(r"/|^\.", "_", one.name) for one in chain.quantities)])[2:]
    groups = {
        "posterior": dict(zip(names, chain.typed_columns, strict=True)),
        "sample_stats": {"lp": chain.log_posterior},
    }
    content = io.BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        for title, variables in groups.items():
            group = file.create_group(title, track_order=True)
            group.attrs["inference_library"] = "fewsim"
            if chain.caveat:
                group.attrs["warning"] = chain.caveat
            for name, size in (("chain", 1), ("draw", len(chain.columns))):
                group.create_dataset(name, data=np.arange(size)).make_scale(name)
            for name, column in variables.items():
                dimensions = group.create_dataset(name, data=column[None]).dims
                dimensions[0].attach_scale(group["chain"])
                dimensions[1].attach_scale(group["draw"])
        for name, quantity in zip(names, chain.quantities, strict=True):
            if quantity.unit:
                file["posterior"][name].attrs["unit"] = quantity.unit  # not "units", which xarray may take for a time
    return {".nc": content.getvalue()}


def _distinct(names: Iterable[str]) -> list[str]:
    found: list[str] = []
    for name in names:
        while name in found:
            name += "_"
        found.append(name)
    return found


_WRITERS: dict[str, Callable[[_Chain], dict[str, bytes]]] = {"getdist": _getdist, "arviz": _arviz, "csv": _csv}
