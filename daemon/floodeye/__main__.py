"""`python -m floodeye`."""

from floodeye.cli.main import main

if __name__ == "__main__":
    main()
