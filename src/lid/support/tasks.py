"""What srun or torchrun tells a process about the tasks that were started with it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

from lid.support.errors import LidError

LOOPBACK = "127.0.0.1"
_PORTS = range(15_000, 32_000)  # below those that Linux gives to outgoing connections
_STEPS_A_JOB = 17  # steps of one job, and jobs with neighbouring numbers, get different ports


class ReportedElsewhere(LidError):
    """The run has failed, and the first task prints why. The others only exit with a status."""


@dataclass(frozen=True)
class Task:
    """One of the processes that a ``launcher`` started, which all meet at ``address`` and ``port``.

    ``number`` counts from 0 over all nodes, and ``local_number`` within this one. ``per_node`` is the
    number of tasks on each node. ``hosts`` is whether this task has to open the port.
    """

    launcher: str
    number: int
    local_number: int
    per_node: tuple[int, ...]
    address: str
    port: int
    hosts: bool

    @property
    def count(self) -> int:
        """The tasks on all nodes."""
        return sum(self.per_node)

    def mismatch(self, devices: int, nodes: int) -> str:
        """Why these tasks cannot be one for each of ``devices`` on ``nodes``; empty if they can."""
        if self.launcher == "hand" or self.per_node == (devices,) * nodes:
            return ""
        if self.launcher == "torchrun":
            remedy = f"torchrun --nnodes={nodes} --nproc-per-node={devices}"
        else:
            remedy = f"srun --nodes={nodes} --ntasks={nodes * devices} --ntasks-per-node={devices}"
        if len(set(self.per_node)) == 1:
            remedy += f", or set trainer.devices={self.per_node[0]} trainer.num_nodes={len(self.per_node)}"
        started = f"{_counted(self.count, 'task')} on {_counted(len(self.per_node), 'node')}"
        return (
            f"{self.launcher} started {started}, but trainer.devices={devices} and "
            f"trainer.num_nodes={nodes} need one task for each device.\nUse {remedy}."
        )


def current_task(nodes: int, environment: Mapping[str, str] = os.environ) -> Task | None:
    """This process as a task, or None if it is alone. ``nodes`` is what the run is meant to have."""
    try:
        if _in_torchrun(environment):  # first, as srun may start torchrun
            return _from_torchrun(environment)
        if _in_slurm_step(environment):
            return _from_srun(environment)
        if nodes > 1 and "NODE_RANK" in environment:
            return _from_hand(environment, nodes)
    except KeyError as error:
        raise LidError(f"This process is one of several tasks, but {error.args[0]} is not set.") from None
    except (ValueError, ZeroDivisionError) as error:
        raise LidError(f"The launcher's environment variables cannot be read: {error}.") from None
    return None


def _in_torchrun(environment: Mapping[str, str]) -> bool:
    """Other launchers set the same variables, and some containers set them for a single process."""
    several = "LOCAL_RANK" in environment and environment.get("WORLD_SIZE", "1") != "1"
    return several or "TORCHELASTIC_RUN_ID" in environment


def _from_torchrun(environment: Mapping[str, str]) -> Task:
    number = int(environment["RANK"])
    count = int(environment["WORLD_SIZE"])
    here = int(environment.get("LOCAL_WORLD_SIZE", count))
    agent_hosts = environment.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
    return Task(
        launcher="torchrun",
        number=number,
        local_number=int(environment["LOCAL_RANK"]),
        per_node=(here,) * (count // here),
        address=environment["MASTER_ADDR"],
        port=int(environment["MASTER_PORT"]),
        hosts=number == 0 and not agent_hosts,
    )


def _in_slurm_step(environment: Mapping[str, str]) -> bool:
    """Neither a batch script nor a command typed into ``srun --pty bash`` has other tasks beside it."""
    if "SLURM_STEP_NUM_TASKS" not in environment:
        return False
    # A job that is submitted from such a shell inherits the variable, but not the terminal.
    alone_or_typed = environment["SLURM_STEP_NUM_TASKS"] == "1" or os.isatty(0)
    return not ("SLURM_PTY_PORT" in environment and alone_or_typed)


def _from_srun(environment: Mapping[str, str]) -> Task:
    number = int(environment["SLURM_PROCID"])
    per_node: list[int] = []
    for part in environment["SLURM_STEP_TASKS_PER_NODE"].split(","):  # as in 2(x3),1
        tasks, _, repeats = part.removesuffix(")").partition("(x")
        per_node += [int(tasks)] * int(repeats or 1)
    first_node = _first_host(environment["SLURM_STEP_NODELIST"]) if len(per_node) > 1 else LOOPBACK
    step = int(environment["SLURM_JOB_ID"]) * _STEPS_A_JOB + int(environment["SLURM_STEP_ID"])
    return Task(
        launcher="srun",
        number=number,
        local_number=int(environment["SLURM_LOCALID"]),
        per_node=tuple(per_node),
        address=environment.get("MASTER_ADDR", first_node),
        port=int(environment.get("MASTER_PORT", _PORTS[step % len(_PORTS)])),
        hosts=number == 0,
    )


def _from_hand(environment: Mapping[str, str], nodes: int) -> Task:
    """Lightning's way without a scheduler: the command is typed once on each node."""
    number = int(environment["NODE_RANK"])
    return Task(
        launcher="hand",
        number=number,
        local_number=0,
        per_node=(1,) * nodes,
        address=environment["MASTER_ADDR"],
        port=int(environment["MASTER_PORT"]),
        hosts=number == 0,
    )


def _first_host(hosts: str) -> str:
    """``gpu07`` from Slurm's ``gpu[07-09,12],big3``."""
    first_of_each_range = re.sub(r"\[(\d+)[^]]*]", r"\1", hosts)
    return first_of_each_range.partition(",")[0]


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
