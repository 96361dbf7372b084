"""The rows ahead, and the simulator that draws them."""
