"""Pretrained encoders from the hub, frozen or fine-tuned, and the ECAPA-TDNN that they are compared with."""

STAGES = {
    "hub_encoder": "frozen.HubEncoder",
    "finetune": "finetune.Finetune",
    "ecapa": "ecapa.Ecapa",
}
