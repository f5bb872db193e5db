"""Other decision rules. A file NAME.py that defines `POLICY` runs under `--name NAME`."""
