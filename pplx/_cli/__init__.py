"""The command line. No model is imported before a command runs, so that help is quick."""

from pplx._cli.app import main

__all__ = ["main"]
