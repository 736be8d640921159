import pytest


@pytest.fixture
def report(capsys):
    """Prints a figure beside the name of the check."""

    def show(what, figure):
        with capsys.disabled():
            print(f"\n    {what}: ready in {figure} ", end="")

    return show
