wccn: {stage: wccn, input: "${system.outputs.embeddings}", fit: {augment: true}, shrinkage: 0.1, length_norm: true}
classifier: {stage: mmi, input: wccn, fit: {augment: true}, start: ml, shrinkage: 0.1, penalty: 1.0}
