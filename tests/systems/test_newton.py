import numpy as np

from koopman_gym.systems.newton import find_roots


def circle_and_line(points):
    x, y, radius = np.moveaxis(points, -1, 0)
    return np.stack([x**2 + y**2 - radius**2, 1e9 * (x - y)], axis=-1)


def test_each_guess_finds_its_root_and_a_pinned_variable_stays():
    guesses, box = np.array([[3, 1, 9], [-1, -4, 9.0]]), np.array([[-5, 5], [-5, 5], [2, 2.0]])
    points, converged = find_roots(circle_and_line, guesses, box, np.ones(3))
    root = np.sqrt(2)
    np.testing.assert_allclose(points, [[root, root, 2], [-root, -root, 2]])
    assert converged.all()


def test_a_root_outside_the_box_is_none():
    box = np.array([[0, 1], [0, 1], [2, 2.0]])
    points, converged = find_roots(circle_and_line, np.array([[0.5, 0.2, 2]]), box, np.ones(3))
    assert not converged.any() and points[0, :2].max() <= 1
