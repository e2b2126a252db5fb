"""A chain as one ONNX graph, from samples to scores, traced from the stages' own code."""
