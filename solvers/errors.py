"""The exceptions that solvers raise."""


class SolverError(Exception):
    """Base of every error that a solver raises on purpose."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class InputError(SolverError, ValueError):
    """An input or parameter is unusable. The message names it, the cause and the remedy."""


class NumericalError(SolverError, ArithmeticError):
    """The computation gave values that are not finite."""
