"""SBML ids as names of the language."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import libsbml

from mastereq._exchange.sbml.ids import RENAMED

# In an exported model, the parameter that turns A * A into A * (A - 1).
DISCRETE = "mastereq_discrete"


class Names:
    """An id keeps its spelling. One that the language needs for itself gains a `_`."""

    def __init__(self, elements: Mapping[str, Any], needs_time: bool) -> None:
        self._barred = RENAMED if needs_time else RENAMED - {"t"}
        self._taken = set(elements) | {"t", "pi"}
        self.renamed = {identifier: self.fresh(identifier) for identifier in elements if identifier in self._barred}
        laws = (element.getKineticLaw() for element in elements.values() if isinstance(element, libsbml.Reaction))
        self._local_uses = Counter(law.getParameter(n).getId() for law in laws for n in range(law.getNumParameters()))

    def __getitem__(self, identifier: str) -> str:
        return self.renamed.get(identifier, identifier)

    def fresh(self, name: str) -> str:
        while name in self._taken or name in self._barred:
            name += "_"
        self._taken.add(name)
        return name

    def local(self, reaction: Any, identifier: str) -> str:
        """A local parameter goes by its own id, unless something else has that too."""
        shared = identifier in self._taken or self._local_uses[identifier] > 1
        return self.fresh(f"{identifier}_{reaction.getId()}" if shared else identifier)
