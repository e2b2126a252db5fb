wccn: {stage: wccn, input: "${system.outputs.embeddings}", fit: {augment: true}, shrinkage: 0.1, length_norm: true}
classifier: {stage: logistic, input: wccn, fit: {augment: true}, penalty: 0.1}
