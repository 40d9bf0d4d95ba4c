"""The command line. `main` holds every flag; each command is loaded only when it is run."""
