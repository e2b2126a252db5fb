"""Stages that tell speech from everything else."""

STAGES = {
    "silero_detector": "silero.SileroDetector",
    "energy_detector": "energy.EnergyDetector",
    "sohn_detector": "energy.SohnDetector",
    "neural_detector": "neural.NeuralDetector",
    "confirmed_speech": "confirmed.ConfirmedSpeech",
}
