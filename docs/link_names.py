"""A Sphinx extension that links public names in inline code to the reference.

The pages stay plain Markdown that way, which also reads well in the repository.
"""

import re

from docutils import nodes
from sphinx import addnodes

import krptt
import krptt.sweeps

# The class that the manual means by each name before a dot.
RECEIVERS = {
    "": "TensorTrain",
    "x": "TensorTrain",
    "A": "Operator",
    "psi": "sweeps.CanonicalTrain",
    **{name: f"sweeps.{name}" for name in krptt.sweeps.__all__},
}
# A name, with any arguments after it.
CALL = re.compile(r"(?:krptt\.)?([\w.]+)(\(.*\))?")


def target_of(text):
    """The name within `krptt` that some inline code may mean. Sphinx links it only if it exists."""
    if not (match := CALL.fullmatch(text)):
        return None
    head, dot, rest = match[1].partition(".")
    if head in RECEIVERS and (dot or head in krptt.sweeps.__all__):
        return RECEIVERS[head] + dot + rest
    # A bare name of a method is taken only if it is no everyday word.
    if "_" in head and hasattr(krptt.TensorTrain, head):
        return f"TensorTrain.{head}"
    return match[1]


def link_names(app, document):
    for literal in list(document.findall(nodes.literal)):
        # Code in a heading or inside another link has some other parent.
        if isinstance(literal.parent, nodes.paragraph) and (name := target_of(literal.astext())):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"krptt.{name}")
            literal.replace_self(link)
            link.append(literal)


def setup(app):
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
