"""The motion and the noise, judged by how the tracker does with them."""
