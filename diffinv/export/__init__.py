"""Write a `Firmware` as one C file."""
