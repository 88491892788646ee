"""One agent for each framework, which knows nothing of earmark.

Each module's `build(url)` makes the agent and its client, and gives a function that runs it and
returns its answer.
"""

TASK = "Which shelf is the atlas on?"
TURNS = 60  # far more than a test's cap pays for
LIMIT = 400  # output tokens


def look_up(title: str) -> str:
    """Look a book up in the catalogue.

    Args:
        title: The book's title.
    """
    return "No such book."
