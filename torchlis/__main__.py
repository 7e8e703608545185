"""`python -m torchlis`."""

from torchlis.cli import main

if __name__ == "__main__":
    main()
