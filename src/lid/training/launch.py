"""Starting the processes of a run: this one alone, or one rank a device.

Ranks are always children of the process that was started, whether by hand, srun or torchrun. That process
computes nothing. It watches, so it can stop ranks that wait for one that has failed, and report the cause.

Torch's ``elastic_launch`` does not serve here. Its agents learn of a failure on another node only through
a broken collective or a timeout, so a user's mistake there would surface as a network error, or not for days.
It also expects one agent a node, where srun and torchrun may already have started one task a device.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NoReturn

import torch
from torch import distributed as dist

from lid.audio.feed.pool import own_cores
from lid.pipeline.hardware import Hardware
from lid.support.devices import pick_device
from lid.support.errors import LidError
from lid.support.tasks import ReportedElsewhere, Task, current_task
from lid.training.rendezvous import Endpoint, Failure, Rendezvous, rendezvous_of

_COLLECTIVE_TIMEOUT = timedelta(days=7)  # ranks wait while one fits a closed form, or another job has a lock
_POLL_SECONDS = 0.2
_HEAD_START_SECONDS = 3  # that the cause of a failure is given over its consequences
_EXIT_SECONDS = 30  # for a rank that has finished
_LEFT_TO_THE_PARENT = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")


class RankError(RuntimeError):
    """A rank failed through no mistake of the user's. The message holds its traceback."""


@dataclass(frozen=True)
class _Rank:
    """One rank's place: its ``number`` among ``count``, its number on its node, and its CPU threads."""

    number: int
    count: int
    local_number: int
    threads: int
    hardware: Hardware


def launch(work: Callable[..., Any], trainer: Any, *arguments: Any) -> Any:
    """Call ``work(hardware, *arguments)`` in this process, or in one process a device.

    Returns the result of rank 0; under srun or torchrun, that of this task's rank.
    """
    task = current_task(trainer.num_nodes)
    if task is not None and task.count == 1:
        _check_tasks(task, trainer)
        task = None
    if task is None and trainer.devices * trainer.num_nodes == 1:
        return work(Hardware.of(trainer, pick_device(trainer.accelerator)), *arguments)
    with rendezvous_of(task) as rendezvous:
        try:
            _check_tasks(task, trainer)
            ranks = _own_ranks(task, trainer)
        except LidError as error:
            rendezvous.report(Failure(str(error), is_mistake=True))
            outcome = rendezvous.failure()
        else:
            outcome = _run(ranks, rendezvous, pickle.dumps((work, arguments)))
    if isinstance(outcome, Failure):
        _raise(outcome, task)
    return outcome


def _check_tasks(task: Task | None, trainer: Any) -> None:
    if task is not None and (mismatch := task.mismatch(trainer.devices, trainer.num_nodes)):
        raise LidError(mismatch)
    if task is None and trainer.num_nodes > 1:
        raise LidError(
            f"trainer.num_nodes={trainer.num_nodes} needs tasks on each node. Start the command with "
            f"srun --nodes={trainer.num_nodes} --ntasks-per-node={trainer.devices}, or with torchrun."
        )


def _own_ranks(task: Task | None, trainer: Any) -> list[_Rank]:
    """The ranks that this process starts: one as a launcher's task, and otherwise all of its node's."""
    device = pick_device(trainer.accelerator)
    count = trainer.devices * trainer.num_nodes
    if task is None or task.launcher == "hand":
        first = task.number * trainer.devices if task else 0
        numbers = {first + local: local for local in range(trainer.devices)}
    else:
        numbers = {task.number: task.local_number}
    # Only Slurm gives each task cores of its own.
    sharing = 1 if task and task.launcher == "srun" else trainer.devices
    cores = max(1, own_cores() // sharing)
    threads = max(1, min(torch.get_num_threads(), own_cores()) // len(numbers))
    ranks = []
    for number, local in numbers.items():
        own_device = _device_of_rank(device, trainer.devices, local, own_task=len(numbers) == 1)
        ranks.append(_Rank(number, count, local, threads, Hardware.of(trainer, own_device, cores)))
    return ranks


def _device_of_rank(device: torch.device, devices: int, local_number: int, own_task: bool) -> torch.device:
    if device.type == "cpu":
        return device
    if device.type != "cuda":
        raise LidError(
            f"trainer.devices={devices} cannot be used: {device.type} has no DDP. "
            "Use one device, or trainer.accelerator=cpu."
        )
    cards = torch.cuda.device_count()
    if cards == 1 and own_task:  # as with srun --gpus-per-task=1, which shows each task its own card
        return torch.device("cuda", 0)
    if cards < devices:
        raise LidError(f"trainer.devices={devices} cannot be used: the GPUs here number {cards}.")
    return torch.device("cuda", local_number)


def _run(ranks: list[_Rank], rendezvous: Rendezvous, call: bytes) -> Any:
    """The result of the first of ``ranks``, or the run's first ``Failure``. No rank outlives this call."""
    context = multiprocessing.get_context("spawn")  # neither CUDA nor OpenMP survives a fork
    receiver, sender = context.Pipe(duplex=False)
    processes: dict[int, BaseProcess] = {}
    try:
        for rank in ranks:
            result_to = sender if rank is ranks[0] else None
            process = context.Process(target=_be_rank, args=(rank, rendezvous.endpoint, call, result_to))
            process.start()
            processes[rank.number] = process
        sender.close()  # so that a rank's death ends the pipe
        return _watch(processes, ranks[0].count, rendezvous, receiver)
    except dist.DistError:
        return Failure("The first task has ended, so this one stops too.", is_mistake=True)
    finally:
        for child in processes.values():
            child.kill()  # all that a rank writes appears whole or not at all
            child.join()
        receiver.close()
        sender.close()


def _watch(
    processes: dict[int, BaseProcess], count: int, rendezvous: Rendezvous, receiver: Connection
) -> Any:
    result = None
    while True:
        # Asked first: a rank sends its result before it signs, so that none can be missed.
        all_finished = rendezvous.signed("finished") == count
        if receiver.closed:
            time.sleep(_POLL_SECONDS)
        elif receiver.poll(_POLL_SECONDS):
            with receiver, suppress(EOFError, OSError):
                result = pickle.loads(receiver.recv_bytes())
        if all_finished:
            for process in processes.values():
                process.join(_EXIT_SECONDS)
            return result
        for number, process in processes.items():
            if process.exitcode:
                rendezvous.report(_sudden_end(number, process.exitcode))
        if failure := rendezvous.failure():
            return failure


def _sudden_end(number: int, status: int) -> Failure:
    if status > 0:
        cause = f"exited with status {status}"
    else:
        cause = f"was ended by signal {-status} ({signal.strsignal(-status)}), perhaps for lack of memory"
    return Failure(f"Rank {number} {cause}. The same command carries on from what was finished.", True)


def _raise(failure: Failure, task: Task | None) -> NoReturn:
    if task is not None and task.number > 0 and task.launcher != "hand":
        time.sleep(_HEAD_START_SECONDS)  # a launcher may kill the first task as soon as another exits
        raise ReportedElsewhere(failure.message)
    raise LidError(failure.message) if failure.is_mistake else RankError(failure.message)


def _be_rank(rank: _Rank, endpoint: Endpoint, call: bytes, result_to: Connection | None) -> None:
    """The whole life of a rank's process."""
    _follow_parent()
    # The console, W&B and Lightning read these.
    os.environ.update(RANK=str(rank.number), LOCAL_RANK=str(rank.local_number))
    os.environ.update(OMP_NUM_THREADS=str(rank.threads))
    torch.set_num_threads(rank.threads)
    rendezvous = Rendezvous(endpoint)
    try:
        work, arguments = pickle.loads(call)
        _join_group(rank, rendezvous)
        result = work(rank.hardware, *arguments)
        if result_to is not None:
            result_to.send_bytes(pickle.dumps(result))
        dist.barrier()
        dist.destroy_process_group()
    except BaseException as error:
        rendezvous.report(_failure_from(error, rank.number))
        threading.Event().wait()  # for the parent's kill: an orderly exit could wait for the other ranks
    rendezvous.sign("finished")


def _follow_parent() -> None:
    """A scheduler signals every process of a job. The parent answers for all, and ranks end with it."""
    for name in _LEFT_TO_THE_PARENT:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def exit_with_parent() -> None:
        wait([parent.sentinel])
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _join_group(rank: _Rank, rendezvous: Rendezvous) -> None:
    on_card = rank.hardware.device.type == "cuda"
    if on_card:
        torch.cuda.set_device(pick_device(str(rank.hardware.device)))
    dist.init_process_group(
        "nccl" if on_card else "gloo",
        store=dist.PrefixStore("group", rendezvous.store),
        rank=rank.number,
        world_size=rank.count,
        timeout=_COLLECTIVE_TIMEOUT,
        device_id=rank.hardware.device if on_card else None,
    )


def _failure_from(error: BaseException, number: int) -> Failure:
    if isinstance(error, LidError):
        return Failure(str(error), is_mistake=True)
    lost_a_peer = isinstance(error, dist.DistError) or "gloo" in str(error).lower()
    if lost_a_peer:
        time.sleep(_HEAD_START_SECONDS)  # the peer's parent is about to say what became of it
    account = "".join(traceback.format_exception(error)).rstrip()
    return Failure(f"Rank {number} failed:\n{account}", is_mistake=False)
