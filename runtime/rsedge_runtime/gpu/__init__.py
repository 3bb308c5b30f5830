"""NVIDIA's libraries: CUDA, and building, storing and running TensorRT engines."""
