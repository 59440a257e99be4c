"""A Griffe extension: parameters that share one numpydoc description stay one entry."""

from itertools import groupby

import griffe


class SharedParameters(griffe.Extension):
    """Griffe repeats the description for each name, and gives them all the first one's type."""

    def on_function(self, *, func, **_):
        sections = func.docstring.parsed if func.docstring else []
        for section in sections:
            if section.kind is griffe.DocstringSectionKind.parameters:
                runs = groupby(section.value, lambda parameter: parameter.description)
                section.value = [_merged(list(run)) for _, run in runs]


def _merged(parameters):
    first, *others = parameters
    if not others:
        return first
    names = ", ".join(parameter.name for parameter in parameters)
    return griffe.DocstringParameter(names, description=first.description)
