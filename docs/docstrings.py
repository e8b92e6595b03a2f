"""A Griffe extension for docstring entries that describe several names at once, as in "n_tx, n_rx: ..."."""

import re

import griffe

_NAMES = re.compile(r"^ +\w+(?:, \w+)+:", re.MULTILINE)


class SeveralNames(griffe.Extension):
    """Join the names with no-break spaces. Griffe takes whatever follows a plain space for a type."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            joined = _NAMES.sub(lambda names: names[0].replace(", ", ",\u00a0"), obj.docstring.value)
            obj.docstring.value = joined
