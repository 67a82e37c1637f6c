"""The parts of scikit-fem's compound elements."""

import skfem


def leaf_elements(element: skfem.Element) -> list[skfem.Element]:
    """The elements that a vector, composite or broken element is made of."""
    if isinstance(element, skfem.ElementComposite):
        return [leaf for part in element.elems for leaf in leaf_elements(part)]
    if isinstance(element, skfem.ElementVector | skfem.ElementDG):
        return leaf_elements(element.elem)
    return [element]
