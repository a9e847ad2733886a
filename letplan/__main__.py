"""`python -m letplan`."""

from letplan.cli.main import main

if __name__ == "__main__":
    main()
