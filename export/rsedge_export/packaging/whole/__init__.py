"""The whole classifier as one ONNX graph, from a decoded image of any size to its answer."""
