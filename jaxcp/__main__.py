"""`python -m jaxcp`."""

from jaxcp.cli.main import run

if __name__ == "__main__":
    run()
