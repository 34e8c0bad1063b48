"""`python -m torchcky` is the `torchcky` command."""

from torchcky.cli.main import main

if __name__ == "__main__":
    main()
