"""From recordings to answers, in numpy, over an ``Engine`` that runs the model. No torch."""
