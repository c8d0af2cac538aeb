"""What Nyx's standard output and error say about how it ended."""

import re
import signal

from simkernels.faults import machine_fault

_ERROR = re.compile(r"amrex::(?:Abort|Error)::(?:\d+::)?(.*)|\d+::(Assertion .*)")
_SIGNAL = re.compile(r"Segfault|Erroneous arithmetic operation|Illegal instruction|what\(\): .*|EXIT STRING: .*")
_NOISE = re.compile(r"^(=+$|SIGABRT|See Backtrace|Abort\(\d+\)|srun:|slurmstepd:)|\(nvals = \d+\)")
# Nyx's memory goes by its grid, not by the parameters.
_NO_MEMORY = re.compile(r"Out of gpu memory|Sorry, (malloc failed|out of memory)|bad_alloc|oom[-_]kill|Out Of Memory")


def unused_keys(stdout: str) -> list[str]:
    """The keys that Nyx was given and never read, which it lists as it exits."""
    return list(dict.fromkeys(re.findall(r"\[TOP\]::(\S+?)\(nvals = ", stdout)))


def error_line(stdout: str, stderr: str) -> str | None:
    """Nyx's own words for why it aborted."""
    lines = [line.strip() for line in stderr.splitlines()]
    for index, line in enumerate(lines):
        if match := _ERROR.search(line):
            # ParmParse and some checks of Nyx's print their complaint, and then abort without a message.
            message = (match[1] or match[2] or "").removesuffix("SIGABRT").strip(" !")
            return message or _complaint(lines[:index]) or line
    if match := _SIGNAL.search(stderr) or _SIGNAL.search(stdout):
        return match[0].removeprefix("EXIT STRING: ")
    return _complaint(lines)


def _complaint(lines: list[str]) -> str | None:
    lines = list(dict.fromkeys(line for line in lines if line and not _NOISE.search(line)))  # every rank says it
    return " ".join(lines[-3:]) or None


def describe_exit(code: int) -> str:
    if -code in signal.valid_signals():
        return f"was killed ({signal.strsignal(-code)})"
    return f"exited with code {code}"


def blames_the_machine(stderr: str) -> bool:
    return bool(machine_fault(stderr) or _NO_MEMORY.search(stderr))


def unopened_file(stderr: str) -> str | None:
    """The file that Nyx could not open, if that is why it aborted."""
    match = re.search(r"Couldn't open file: (.+?)(?: !!!)?$", stderr, re.MULTILINE)
    return match[1] if match else None


def took_a_step(stdout: str) -> bool:
    return "STEP = " in stdout


def aborted_while_restarting(stdout: str, stderr: str) -> bool:
    """Whether Nyx began to read a checkpoint and gave up on it."""
    began, ended = "restarting calculation from file" in stdout, "Restart time =" in stdout
    return began and not ended and _ERROR.search(stderr) is not None
