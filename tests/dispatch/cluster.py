"""A private Slurm cluster on loopback: real daemons, with nodes that are all this machine.

It has its own key, ports and folders, so it needs no root and disturbs no other cluster. Its nodes claim more CPUs
than the machine has, and its GPUs are stand-ins that Slurm counts and hands out but nothing can compute on.
It runs the Slurm that is installed, or one that `.ci/unpack-slurm` has left in a folder.
"""

import contextlib
import getpass
import ipaddress
import os
import random
import re
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

UNPACKED = Path(os.environ.get("FEWSIM_SLURM_FOLDER", "/opt/slurm-24.11"))
SMALL = "Sockets=1 CoresPerSocket=4 ThreadsPerCore=1 RealMemory=4000"
NODES = {
    "n1": SMALL,
    "n2": SMALL,
    "n3": SMALL,
    "threaded": "Sockets=1 CoresPerSocket=4 ThreadsPerCore=2 RealMemory=4000",
    "spare": SMALL,
    "cpu1": "Sockets=2 CoresPerSocket=64 ThreadsPerCore=2 RealMemory=500000 Features=cpu",
    "cpu2": "Sockets=2 CoresPerSocket=64 ThreadsPerCore=2 RealMemory=500000 Features=cpu",
    "gpu1": "Sockets=1 CoresPerSocket=64 ThreadsPerCore=2 RealMemory=250000 Features=gpu Gres=gpu:4",
    "gpu2": "Sockets=1 CoresPerSocket=64 ThreadsPerCore=2 RealMemory=250000 Features=gpu Gres=gpu:4",
    "haswell": "Sockets=2 CoresPerSocket=16 ThreadsPerCore=2 RealMemory=120000 Features=haswell",
    "knl": "Sockets=1 CoresPerSocket=68 ThreadsPerCore=4 RealMemory=90000 Features=knl",
}
SETTINGS = """\
ClusterName=private
FirstJobId={first_job}
SlurmctldHost=localhost({address})
SlurmctldPort={port}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
TmpFS={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd-%n.log
MailProg=/bin/true
JobCompType=jobcomp/filetxt
JobCompLoc={home}/completed
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=100
GresTypes=gpu
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
MpiDefault=none
ReturnToService=2
KillWait=15
MessageTimeout=30
PartitionName=DEFAULT MaxTime=2-00:00:00 State=UP
PartitionName=main Nodes=n1,n2,n3 Default=YES
PartitionName=threaded Nodes=threaded MaxTime=30
PartitionName=nersc Nodes=cpu1,cpu2,gpu1,gpu2,haswell,knl
PartitionName=scavenger Nodes=spare PriorityTier=1 GraceTime=30
PartitionName=urgent Nodes=spare PriorityTier=2
"""


def wait_for(condition: Callable[[], object], what: str, seconds: float = 180):
    """The first true value of `condition`. It looks less often than `project.wait_for`, since a look may run squeue."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.2)
    return value


def _search_path(unpacked: Path | None) -> str:
    return f"{unpacked}/usr/bin:{unpacked}/usr/sbin:{os.environ['PATH']}" if unpacked else os.environ["PATH"]


def _program(name: str, unpacked: Path | None) -> str | None:
    return shutil.which(name, path=f"{_search_path(unpacked)}:/usr/sbin")


def _own_address() -> str:
    """Where the daemons listen once they are told not to listen everywhere."""
    return socket.gethostbyname(socket.gethostname())


def obstacle(unpacked: Path | None = None) -> str | None:
    """Why the cluster cannot start on this machine, if it cannot."""
    if unpacked and not (unpacked / "whole").exists():
        return f"there is no Slurm in {unpacked}; .ci/unpack-slurm puts one there"
    if missing := [name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not _program(name, unpacked)]:
        return f"Slurm is not installed (no {', '.join(missing)}); on Debian, install slurm-wlm and munge"
    with contextlib.suppress(OSError):
        if ipaddress.ip_address(_own_address()).is_loopback:
            return None
    return "Slurm listens at the host's name, which is not a loopback address in /etc/hosts"


def _free_ports(count: int) -> list[int]:
    """Drawn at random from below the ephemeral range, so that neither other clusters nor outgoing calls take them."""
    ports = []
    for port in random.SystemRandom().sample(range(20000, 32000), 1000):
        with socket.socket() as listener, contextlib.suppress(OSError):
            listener.bind((_own_address(), port))
            ports.append(port)
        if len(ports) == count:
            break
    return ports


@dataclass(frozen=True)
class Cluster:
    home: Path
    daemons: list[subprocess.Popen]
    unpacked: Path | None = None

    @property
    def variables(self) -> dict[str, str]:
        """Those that lead a process to this cluster and its commands."""
        return {"SLURM_CONF": str(self.home / "slurm.conf"), "PATH": _search_path(self.unpacked)}

    @property
    def environment(self) -> dict[str, str]:
        """This process's variables, with Slurm's pointing at this cluster alone."""
        foreign = ("SLURM_", "SBATCH_", "SRUN_", "SALLOC_", "SQUEUE_", "SCANCEL_")
        kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        return kept | self.variables

    def run(self, *line: object, **options) -> subprocess.CompletedProcess:
        options = {"env": self.environment, "capture_output": True, "text": True, "timeout": 240} | options
        return subprocess.run([str(word) for word in line], **options)

    def jobs(self, *filters: str) -> list[str]:
        """The ids of the jobs that are waiting, running or completing."""
        return self.run("squeue", "--noheader", "--format=%i", *filters, check=True).stdout.split()

    def cancel(self, *filters: str) -> None:
        """Cancel jobs, and wait until their processes have gone."""

        def gone() -> bool:
            if jobs := self.jobs(*filters):
                self.run("scancel", *jobs)
            return not jobs

        wait_for(gone, "cancelled jobs to end")

    def record(self, name: str) -> list[dict[str, str]]:
        """Slurm's own, of each ended or requeued job whose name begins so."""
        lines = (self.home / "completed").read_text().splitlines()
        return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines if f" Name={name}" in line]

    def node_hours(self, name: str) -> float:
        """By that record."""

        def held(job: dict[str, str]) -> timedelta:
            began, ended = (datetime.fromisoformat(job[edge]) for edge in ("StartTime", "EndTime"))
            return int(job["NodeCnt"]) * (ended - began)

        return (
            sum(held(job).total_seconds() for job in self.record(name) if job["NodeList"] not in ("", "(null)")) / 3600
        )

    def _start(self, name: str, *options: str) -> None:
        with (self.home / "daemons.log").open("ab") as log:
            line = [_program(name, self.unpacked), *options]
            self.daemons.append(subprocess.Popen(line, env=self.environment, stdout=log, stderr=log, cwd=self.home))


def _configure(home: Path, unpacked: Path | None) -> None:
    port, *node_ports = _free_ports(1 + len(NODES))
    address = _own_address()
    nodes = "".join(
        f"NodeName={name} NodeHostname=localhost NodeAddr={address} Port={node_port} {shape}\n"
        for (name, shape), node_port in zip(NODES.items(), node_ports, strict=True)
    )
    # MPICH names its shared memory after the job and step, so clusters on one machine must not use the same ids.
    first_job = random.SystemRandom().randrange(1, 60_000_000)
    settings = SETTINGS.format(home=home, address=address, port=port, user=getpass.getuser(), first_job=first_job)
    if unpacked:
        (plugins,) = unpacked.glob("usr/lib/*/slurm-wlm")
        settings += f"PluginDir={plugins}\n"
        (home / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
    (home / "slurm.conf").write_text(nodes + settings)
    for number, device in enumerate(("null", "zero", "full", "random")):  # Slurm asks only that a GPU be a device
        (home / f"gpu{number}").symlink_to(f"/dev/{device}")
    (home / "gres.conf").write_text(f"NodeName=gpu[1-2] Name=gpu File={home}/gpu[0-3]\n")
    for folder in ("state", *(f"spool-{name}" for name in NODES)):
        (home / folder).mkdir()
    (home / "munge.key").touch(mode=0o600)
    (home / "munge.key").write_bytes(os.urandom(128))


@contextlib.contextmanager
def private_cluster(unpacked: Path | None = None) -> Iterator[Cluster]:
    """Start the cluster, and afterwards end its jobs and daemons."""
    with tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp") as folder:  # a socket's path must be short
        home = Path(folder)
        home.chmod(0o755)  # munged insists that clients can reach its socket
        _configure(home, unpacked)
        cluster = Cluster(home, [], unpacked)
        try:
            files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
            cluster._start("munged", "--foreground", f"--socket={home}/munge.socket", *files)
            wait_for((home / "munge.socket").exists, "munged to start", 30)
            cluster._start("slurmctld", "-D")
            for name in NODES:
                cluster._start("slurmd", "-D", "-N", name, "-d", _program("slurmstepd", unpacked))

            def ready() -> bool:
                if any(daemon.poll() is not None for daemon in cluster.daemons):
                    raise RuntimeError(f"a daemon did not start:\n{(home / 'daemons.log').read_text()}")
                return set(cluster.run("sinfo", "--noheader", "--format=%t").stdout.split()) == {"idle"}

            wait_for(ready, "the nodes to come up", 60)
            try:
                yield cluster
            finally:
                cluster.cancel()
        finally:
            for daemon in reversed(cluster.daemons):
                daemon.terminate()
                try:
                    daemon.wait(10)
                except subprocess.TimeoutExpired:
                    daemon.kill()
                    daemon.wait()
