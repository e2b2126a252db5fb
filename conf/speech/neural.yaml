mels: {stage: log_mel, input: audio}
teacher: {stage: energy_detector, input: audio, margin: 0}
stage: neural_detector
input: mels
fit: {targets: [teacher]}
margin: 0.1
