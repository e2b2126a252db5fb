stage: phone_recogniser
input: features
phones: 63
width: ${scale.phones.width}
layers: ${scale.phones.layers}
bottleneck: 80
dropout: 0.15
recipe: {epochs: "${scale.phones.epochs}", patience: 6, batch_size: 8, learning_rate: 0.002, balanced: false}
