"""From what a user names as the model to a recogniser. Only a model that needs torch imports it."""

from pathlib import Path

from lid.engines.exports import is_export
from lid.ready.files import Named, model_path
from lid.recognise.engine import Engine
from lid.recognise.recogniser import Recogniser
from lid.support.errors import LidError
from lid.support.packages import importing, require


def load(
    model: Named, device: str, encoder: Named = None, precision: str | None = None, task: int = 0
) -> Recogniser:
    """See ``lid.load``. With no card named, the ``task``s of one node take its GPUs in turn."""
    path = model_path(model)
    if is_export(path):
        return Recogniser(_of_export(path, device, encoder, precision), path)
    require(
        "torch", f"The model {model or 'default'} needs PyTorch. Name a folder from lid export as the model"
    )
    with importing("torch"):
        import torch

        from lid.engines.chains import load_chain
        from lid.engines.pytorch import TorchEngine
        from lid.support.devices import pick_device

    if device in ("auto", "cuda") and task and torch.cuda.device_count() > 1:
        device = f"cuda:{task % torch.cuda.device_count()}"
    chain = load_chain(model, encoder, precision).to(pick_device(device))
    return Recogniser(TorchEngine(chain), path if path.is_file() else None)


def _of_export(folder: Path, device: str, encoder: Named, precision: str | None) -> Engine:
    if device not in ("auto", "cpu") or encoder or precision:
        raise LidError(
            f"{folder} is an export: it runs on the CPU, with the encoder and precision that it was given. "
            "Leave those choices out, or name the checkpoint."
        )
    require("onnxruntime", "An export needs ONNX Runtime: pip install onnxruntime", of_full=False)
    from lid.engines.onnx import open_export

    return open_export(folder)
