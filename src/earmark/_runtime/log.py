"""The `earmark` logger."""

import logging

logger = logging.getLogger("earmark")
logger.addHandler(logging.NullHandler())


def log_failure(what: str, error: BaseException) -> None:
    """Log that a user's function failed, but not its message, which may quote a prompt."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    where = f" at {trace.tb_frame.f_code.co_filename}:{trace.tb_lineno}" if trace else ""
    logger.error("%s raised %s%s", what, type(error).__name__, where)
