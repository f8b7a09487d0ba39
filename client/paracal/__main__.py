"""`python -m paracal` is the `paracal` command."""

from paracal.cli import main

if __name__ == "__main__":
    main()
