"""With default settings: is the posterior found in the box that its authors drew, and is "converged" ever wrong?

Processes that are given the same log share the work, and go on where it ends. To measure a release, put it on
PYTHONPATH and give it a log of its own.
"""

import argparse
import fcntl
import json
import sys
import tempfile
import time
import traceback
import zlib
from functools import cache
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from tests.benchmarks.problems import made_up, published, unseen
from tests.benchmarks.problems.problem import LEVELS, LIMITS, Exact, Problem
from tests.benchmarks.study import header, prefer_python_path, row

BUDGET = 150
RIGHT, WRONG = 0.5, 1.0  # the worst 95% limit's shift, in standard deviations
REFERENCE_DRAWS = 1000


@cache
def narrow():
    """The problems of the stopping studies. They import fewsim, so the release must have been chosen."""
    from tests.benchmarks.held_out import PROBLEMS
    from tests.inference.problems import SKEWED, UNLIKE, standard

    made = {name: make() for name, make in {"standard": standard, **UNLIKE, **SKEWED}.items()}
    return made | {one.model.__name__: one for one in PROBLEMS}


def posed(name, seed, folder):
    """A problem and its exact posterior. As in the stopping studies, a narrow one has other data in each seed."""
    if name in published.READERS:
        return published.READERS[name](folder), Exact.stored("published", name.removesuffix("_narrow"))
    if name in made_up.PROBLEMS:
        return made_up.PROBLEMS[name], Exact.stored("made_up", name)
    if name in unseen.PROBLEMS:
        return unseen.PROBLEMS[name], Exact.stored("unseen", name)
    one = narrow()[name].with_seed(seed)
    parameters = {key: {"min": a, "max": b, "cheap": key in one.cheap} for key, (a, b) in one.bounds.items()}
    reference = one.fine_reference(REFERENCE_DRAWS)
    sd = np.sqrt(reference.weights @ (reference.points - reference.weights @ reference.points) ** 2)
    return Problem(parameters, one.model, one.data, one.covariance), Exact(reference.quantiles(LEVELS), sd)


def campaign(problem, exact, seed):
    """What one search did. `reasons` has the first run that was chosen for each reason."""
    began, learner = time.process_time(), problem.learner(seed, max_simulations=BUDGET)
    record, misfits = {"runs": 0, "failed": 0, "reasons": {}, "shift": None}, []
    try:
        while (decision := learner.decide()).trial:
            record["runs"] += 1
            record["reasons"].setdefault(decision.reason, record["runs"])
            learner.expect(decision.trial)
            outputs = problem.run(learner, decision.trial)
            if outputs is None:
                record["failed"] += 1
            else:
                misfits.append(problem.misfit(outputs).min())
        posterior = learner.posterior()
    except Exception as error:  # One campaign's fault is a result, and must not end the study.
        traceback.print_exc()
        record["ending"] = f"raised {type(error).__name__}"
    else:
        shifts = exact.shifts(problem.scaled(posterior.samples))[LIMITS].max(axis=0)
        record |= {"ending": decision.reason, "shift": shifts.max(), "worst": posterior.names[shifts.argmax()]}
        # Older releases have sentences alone.
        notices = [notice.code for notice in posterior.notices] if hasattr(posterior, "notices") else posterior.warnings
        record |= {"error": posterior.error, "notices": notices}
    return record | {"best_misfit": min(misfits, default=None), "seconds": round(time.process_time() - began, 1)}


def logged(log):
    log.seek(0)
    return [json.loads(line) for line in log]


def claim(log, name, seed):
    """Whether a campaign is ours to run. The claim is a lock on one byte of the log, so it ends with its process."""
    try:
        fcntl.lockf(log, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, zlib.crc32(f"{name} {seed}".encode()))
    except (BlockingIOError, PermissionError):
        return False
    return not any((record["problem"], record["seed"]) == (name, seed) for record in logged(log))


def summarise(name, records):
    shifts = np.array([np.inf if record["shift"] is None else record["shift"] for record in records])
    converged = np.array([record["ending"] == "converged" for record in records])
    runs, seconds = ([record[key] for record in records] for key in ("runs", "seconds"))
    misfits = [np.inf if record["best_misfit"] is None else record["best_misfit"] for record in records]
    row(
        name,
        len(records),
        (shifts <= RIGHT).sum(),
        converged.sum(),
        f"{np.median(runs):g} ({min(runs)}–{max(runs)})",
        f"{shifts.max():.2f}σ",
        (converged & (shifts > WRONG)).sum(),
        f"{np.median(misfits):.1f}",
        f"{np.median(seconds):.0f}",
    )


def table(records, names):
    header(
        "Problem",
        "Campaigns",
        f"Right (limits within {RIGHT}σ)",
        "Converged",
        "Runs, median (range)",
        "Limits off, worst",
        f"Converged, but over {WRONG:g}σ off",
        "Best χ², median",
        "CPU s, median",
    )
    for name in names:
        if own := [record for record in records if record["problem"] == name]:
            summarise(name, own)
    if records:
        summarise("all", records)


def main():
    tree = prefer_python_path()
    groups = {
        "published": published.READERS,
        "made-up": made_up.PROBLEMS,
        "narrow": narrow(),
        "unseen": unseen.PROBLEMS,
    }
    known = [name for group in groups.values() for name in group]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that problems/published.py describes")
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        choices=[*groups, *known],
        metavar="NAME",
        help=f"problems, or the groups {', '.join(groups)}. By default made-up, and with --data published too",
    )
    parser.add_argument("--seeds", type=int, default=5, help="with 0, the log's table is printed and nothing is run")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--log", type=Path, help="gains a line of JSON for each campaign that it lacks")
    options = parser.parse_args()
    chosen = options.only or (["published", "made-up"] if options.data else ["made-up"])
    names = [name for one in chosen for name in groups.get(one, [one])]
    if not options.data and set(names) & set(published.READERS):
        parser.error("the published problems need --data")
    with options.log.open("a+") if options.log else tempfile.TemporaryFile("a+") as log, threadpool_limits(1):
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            for name in names:
                if claim(log, name, seed):
                    result = campaign(*posed(name, seed, options.data), seed)
                    line = json.dumps({"problem": name, "seed": seed, **result, "tree": tree})
                    print(line, file=log, flush=True)
                    print(line, file=sys.stderr)
        table(logged(log), known)


if __name__ == "__main__":
    main()
