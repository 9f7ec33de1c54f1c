"""Small observations, and ways to read and bend them with casacore alone."""

import hashlib
from contextlib import contextmanager

import numpy as np
from casacore.tables import table

import daskcal

SMALL = {"antenna_count": 7, "times": 6, "channels": 4, "time_interval": 3, "sources": 3, "noise": 0.01}
SOLVE = {"model": "MODEL_DATA", "time_interval": 3}


def small(**changes):
    return daskcal.simulate(**SMALL | changes)


def small_ms(folder, name="small.ms", **changes):
    small(**changes).write(folder / name)
    return folder / name


def node(tree):
    (only,) = tree.children.values()
    return only


def changed(tree, **functions):
    """A copy in memory in which each named variable is replaced by a function of its values."""
    tree = tree.compute()
    for part in tree.children.values():
        for name, function in functions.items():
            part[name] = part[name].copy(data=function(part[name].to_numpy().copy()))
    return tree


def setting(index, value):
    def change(values):
        values[index] = value
        return values

    return change


@contextmanager
def editing(path):
    with table(str(path), readonly=False, ack=False) as opened:
        yield opened


def column(path, name):
    with table(str(path), ack=False) as opened:
        return opened.getcol(name)


def columns(path):
    with table(str(path), ack=False) as opened:
        return set(opened.colnames())


def copy_rows(path, target, rows):
    with table(str(path), ack=False) as opened:
        opened.selectrows(np.asarray(rows)).copy(str(target), deep=True).close()
    return target


def file_digests(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): hashlib.sha256(path.read_bytes()).digest() for path in files}
