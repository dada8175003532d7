import numpy as np

from bayes_ij.io.storage.disk import empty, recycling


def address(values):
    return values.__array_interface__["data"][0]


def test_memory_is_used_again_only_once_nothing_views_it():
    with recycling([]):
        window = empty((6, 4), float)
        window[:] = 1.0
        first, view = address(window), window.reshape(3, 8).T[2:]
        del window
        other = empty((6, 4), float)
        other[:] = 2.0
        assert (view == 1.0).all()
        del view
        assert address(empty((5, 4), float)) == first


def test_a_larger_window_replaces_the_spare_ones():
    with recycling(spares := []):
        empty((2,), float)
        assert empty((3, 3), np.float32).shape == (3, 3)
    assert [len(each) for each in spares] == [36]
