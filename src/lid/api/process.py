"""Keeping a call's effects out of the caller's process, and the caller's settings out of the results."""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


@contextmanager
def left_as_found() -> Iterator[None]:
    """Put back what Lightning, the loggers and seeding change for the whole process."""
    with ExitStack() as stack:

        def keep(read: Callable[[], Any], write: Callable[[Any], Any]) -> None:
            stack.callback(write, read())

        keep(os.getcwd, os.chdir)
        keep(os.environ.copy, _set_environment)
        keep(_log_levels, _set_log_levels)
        keep(_signal_handlers, _set_signal_handlers)
        keep(random.getstate, random.setstate)
        keep(np.random.get_state, np.random.set_state)
        keep(torch.get_rng_state, torch.set_rng_state)
        if torch.cuda.is_initialized():  # asking earlier would take memory on every card
            keep(torch.cuda.get_rng_state_all, torch.cuda.set_rng_state_all)
        keep(torch.get_num_threads, torch.set_num_threads)
        keep(torch.get_default_dtype, torch.set_default_dtype)
        keep(_torch_flags, _set_torch_flags)
        stack.enter_context(warnings.catch_warnings())
        # Stages are written for torch's defaults, which a notebook may have changed.
        torch.set_default_dtype(torch.float32)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        try:
            yield
        except SystemExit as request:
            # Lightning answers Ctrl-C by ending the process, which would take a notebook's kernel with it.
            if isinstance(request.__context__, KeyboardInterrupt):
                raise request.__context__ from None
            raise


def _set_environment(variables: dict[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables)


def _log_levels() -> dict[logging.Logger, int]:
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return {logger: logger.level for logger in loggers if isinstance(logger, logging.Logger)}


def _set_log_levels(levels: dict[logging.Logger, int]) -> None:
    for logger, level in levels.items():
        if logger.level != level:
            logger.setLevel(level)


def _signal_handlers() -> dict[int, Any]:
    return {number: signal.getsignal(number) for number in _SIGNALS}


def _set_signal_handlers(handlers: dict[int, Any]) -> None:
    if threading.current_thread() is not threading.main_thread():
        return  # no other thread can set a handler, so none was changed
    for number, handler in handlers.items():
        if handler is not None and signal.getsignal(number) != handler:
            signal.signal(number, handler)


def _torch_flags() -> dict[str, bool]:
    return {
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "warn_only": torch.is_deterministic_algorithms_warn_only_enabled(),
        "benchmark": torch.backends.cudnn.benchmark,
    }


def _set_torch_flags(flags: dict[str, bool]) -> None:
    if flags != _torch_flags():
        torch.use_deterministic_algorithms(flags["deterministic"], warn_only=flags["warn_only"])
        torch.backends.cudnn.benchmark = flags["benchmark"]
