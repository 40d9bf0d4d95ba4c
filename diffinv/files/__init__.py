"""What is read and written: configs, tables, gains, recordings and logs."""
