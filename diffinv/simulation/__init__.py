"""The closed loop, and the two engines that integrate it."""
