"""One control, and a state that winds around the origin as the control changes."""

import numpy as np

import pdeopt as po


def problem(start: float = 8 * np.pi) -> po.Model:
    """The spiral of Dener's Table 4.2. Its reduced objective is (x² + x⁴) / 2.

    Args:
        start: Where to begin.
    """
    return Spiral(start=start)


class Spiral(po.Model):
    """Minimise (x² + |u|²) / 2, where u turned by −(x + π)/2 is x² at the angle (x − π)/2."""

    def solve_state(self, x: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Turn back."""
        return np.asarray(_turn(x).T @ (x**2 * _ray(x)))

    def residual(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The two equations."""
        return np.asarray(_turn(x) @ u - x**2 * _ray(x))

    def objective(self, x: np.ndarray, u: np.ndarray) -> float:
        """Half the squared length of (x, u)."""
        return float(x @ x + u @ u) / 2

    def linearize(self, x: np.ndarray, u: np.ndarray) -> po.Linearization:
        """Adding π to x turns each angle by a right angle, which differentiates it."""
        by_x = (_turn(x + np.pi) @ u - x**2 * _ray(x + np.pi)) / 2 - 2 * x * _ray(x)
        return po.Linearization(
            objective_x=x,
            objective_u=u,
            residual_x=by_x[:, None],
            residual_u=_turn(x),
            solve=lambda b: _turn(x).T @ b,
            solve_transposed=lambda b: _turn(x) @ b,
        )


def _turn(x: np.ndarray) -> np.ndarray:
    cosine, sine = np.cos((x[0] + np.pi) / 2), np.sin((x[0] + np.pi) / 2)
    return np.array([[cosine, sine], [-sine, cosine]])


def _ray(x: np.ndarray) -> np.ndarray:
    return np.array([np.cos((x[0] - np.pi) / 2), np.sin((x[0] - np.pi) / 2)])
