"""Keeping what took long to find between calls of a script."""

import pickle


def kept(folder, name, make):
    """What `make()` gives, from `folder` if it is there already. None is not kept."""
    file = folder and folder / f"{name}.pickle"
    if file and file.exists():
        return pickle.loads(file.read_bytes())
    found = make()
    if file and found is not None:
        file.write_bytes(pickle.dumps(found))
    return found
