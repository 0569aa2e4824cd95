"""Text headers of ``key = value`` lines under ``[section]``, as CT scanners write them."""

from pathlib import Path

from . import sidecars

Section = dict[str, str]


def objects(header: Path) -> dict[str, dict[str, Section]]:
    """The sections under each ``{object}``, or under a blank; all names in lower case."""
    section: Section = {}
    sections: dict[str, Section] = {}
    found = {"": sections}
    with header.open("rb") as file:
        for line in map(str.strip, sidecars.lines(file)):
            if line.startswith("{"):
                sections = found.setdefault(line.strip("{}").lower(), {})
            elif line.startswith("["):
                section = sections.setdefault(line.strip("[]").lower(), {})
            elif "=" in line:
                key, _, value = line.partition("=")
                section[key.strip().lower()] = value.strip()
    return found


def numbers(section: Section, key: str) -> list[float]:
    """Those of an entry, which has decimal commas if the scanner's computer does."""
    text = section.get(key.lower(), "")
    try:
        return [float(word.replace(",", ".")) for word in text.split()]
    except ValueError:
        raise ValueError(f"its header's {key} is {text[:80]!r}, which is no number") from None
