"""The warnings of a run, and the remedy that a button can apply."""

from collections.abc import Callable, Iterable

from ..estimate.doubts import Doubt, DoubtWarning
from .controls import Form, Note, button, set_tip

_MOST_SHOWN = 4
_OUR_WORDS = {
    "give mask='specimen'": "restrict it to the specimen",
    "use branches=True": "tick “as a network”",
    "material='all'": "the material “everything”",
    "give side='outside' or side='inside'": "choose one Side under Axis and surface",
}


class Caution(Form):
    """It takes no room while there is nothing to say."""

    def __init__(self, use_specimen: Callable[[], object]) -> None:
        super().__init__()
        self.note = Note()
        self.remedy = button(
            "Restrict to the specimen",
            "Choose “the specimen” under Region and channels, and try again without the air.",
            use_specimen,
        )
        self.add(None, self.note)
        self.add(None, self.remedy)
        self.tell([])

    def tell(self, warnings: Iterable[Warning], offers_remedy: bool = True) -> None:
        """Show each once, in place of what was shown."""
        distinct = {sentence(str(each)): each for each in warnings}
        texts = list(distinct)
        if len(texts) > _MOST_SHOWN:
            rest = len(texts) - _MOST_SHOWN + 1
            texts[-rest:] = [f"Hover here to read {rest} more."]
        self.note.warn("\n".join(texts))
        set_tip(self.note, " ".join(distinct))
        doubts = [each.doubt for each in distinct.values() if isinstance(each, DoubtWarning)]
        self.show_row(self.remedy, offers_remedy and any(Doubt.AIR in each for each in doubts))
        self.setHidden(not distinct)


def sentence(warning: str) -> str:
    """A warning of the library as the widgets write it."""
    for theirs, ours in _OUR_WORDS.items():
        warning = warning.replace(theirs, ours)
    return warning[:1].upper() + warning[1:].removesuffix(".") + "."
