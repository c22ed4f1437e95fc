"""Numbers with their nouns, for messages and reports."""


def several(number: float, noun: str) -> str:
    """Such as "1 key" or "1,200 keys"."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"
