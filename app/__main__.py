"""Lets `python -m maintgym` run the command line."""

from maintgym.cli import main

if __name__ == "__main__":
    main()
