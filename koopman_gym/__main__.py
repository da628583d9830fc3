"""`python -m koopman_gym` is the `koopman-gym` command."""

from koopman_gym.cli.main import main

if __name__ == "__main__":
    main()
