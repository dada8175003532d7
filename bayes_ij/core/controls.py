"""Control variates for the scores, from the gradient of the log posterior.

With s = -grad log p on the sampler's unconstrained scale, integration by parts gives
E[(b's) l_n] = E[b' grad l_n] for any fixed vector b. So

    z_n = mean(b' grad l_n) - Cov(b's, l_n)

has the mean zero, and where b's is close to a quantity g, adding z_n to Cov(g, l_n) cancels most of
its noise. Each block's b, and its share of z, are chosen from the other blocks.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Design, Floats, slices
from bayes_ij.core.monte_carlo import Blocks, beyond_error

# From (point, coordinate) values to the (point, unit) log densities there.
Evaluate = Callable[[Floats], Floats]
Singles = NDArray[np.float32]

# Of the regression on standardised gradients, for each draw.
_RIDGES = (1e-10, 1e-5, 1e-3, 1e-2, 1e-1, 1.0)
# The derivative's own noise is small, and falls with the number of units. So it is taken at one
# draw in 4 to 16: at one in k for k thousand units.
_THINNING, _UNITS_PER_THINNING = (4, 16), 1000
# In posterior sds, and long enough for single precision. With alternating signs, a difference has a
# relative error of about its square.
_STEP = 1e-2
_VALUES_PER_CALL = 2**19
# A break is looked for from each of so many draws, a fifth of the way away from another.
_PROBES, _PROBE_STEP, _HALVINGS, _FEWEST_PROBES = 250, 0.2, 10, 16
# A jump must pass this, and so many times what rounding alone leaves on paths that much shorter.
_MIN_JUMP, _ROUNDINGS, _SHORT_PATH = 0.02, 15, 64
# The chance that sound draws contradict a gradient, and the least gap that matters.
_CONTRADICTION_LEVEL, _MIN_CONTRADICTION = 1e-3, 0.1


def has_break(density: Callable[[Floats], tuple[Floats, Floats]], draws: Floats) -> bool:
    """Whether the log density jumps, or ends, near the draws. The identity then fails.

    Along a short path its change is the integral of its gradient. Where that is not so, the path
    is halved: curvature then fades, and a jump does not.
    """

    def at(points: Floats) -> Floats:
        points = points.astype(draws.dtype)
        return np.column_stack([points, *density(points)[::-1]]).astype(np.float64)

    def unexplained(start: Floats, end: Floats) -> Floats:
        step, slope = (end - start)[:, :width], (start + end)[:, width:-1] / 2
        gaps = end[:, -1] - start[:, -1] - (step * slope).sum(axis=1)
        return np.nan_to_num(np.abs(gaps), nan=np.inf)

    some, width = draws[:: max(len(draws) // _PROBES, 1)], draws.shape[1]
    paths = _PROBE_STEP * (some - np.roll(some, len(some) // 3, axis=0))
    start, end, few = at(some), at(some + paths), slice(4 * _FEWEST_PROBES)
    rounding = np.median(unexplained(start[few], at((some + paths / _SHORT_PATH)[few])))
    for _ in range(_HALVINGS):
        worst = np.argsort(-unexplained(start, end))[: max(len(start) // 2, _FEWEST_PROBES)]
        start, end = start[worst], end[worst]
        middle = at((start + end)[:, :width] / 2)
        is_first = (unexplained(start, middle) >= unexplained(middle, end))[:, None]
        start, end = np.where(is_first, start, middle), np.where(is_first, middle, end)
    return bool(unexplained(start, end).max() > _MIN_JUMP + _ROUNDINGS * rounding)


def contradicts(slopes: Floats, draws: Floats, blocks: Blocks) -> bool:
    """Whether some coordinate fails E[s] = 0 or E[s theta] = 1, as under another prior."""
    centred = draws - draws.mean(axis=0, dtype=np.float64)
    moments = np.hstack([blocks.sums(slopes * centred.std(axis=0)), blocks.sums(slopes * centred)])
    gaps = moments / blocks.sizes[:, None] - np.repeat([0, 1], draws.shape[1])
    limit = beyond_error(len(blocks), _CONTRADICTION_LEVEL / gaps.shape[1])
    error = gaps.std(axis=0, ddof=1) / np.sqrt(len(blocks))
    return bool((np.abs(gaps.mean(axis=0)) > _MIN_CONTRADICTION + limit * error).any())


@dataclass(frozen=True)
class Directions:
    b: Floats  # (block, coordinate, quantity)
    fitted: Floats  # (draw, quantity): b's, centred


def directions(slopes: Floats, centred: Floats, blocks: Blocks) -> Directions:
    """Ridge regressions of (draw, quantity) values on s, each without one block."""
    sd = slopes.std(axis=0)
    sd[sd == 0] = np.inf
    standard = (slopes - slopes.mean(axis=0)) / sd
    axes, sizes = _principal_axes(standard)
    rotated, runs = standard @ axes, blocks.runs()
    best = np.zeros((len(blocks), len(sizes), centred.shape[1]))
    least = np.full(centred.shape[1], np.inf)
    for ridge in _RIDGES:
        scale = (sizes + ridge * len(slopes)) ** -0.5
        white = rotated * scale
        whole = white.T @ centred
        each = np.array([_without(white[run], whole - white[run].T @ centred[run]) for run in runs])
        each *= scale[:, None]
        fitted = np.concatenate([rotated[run] @ own for run, own in zip(runs, each, strict=True)])
        errors = np.square(centred - fitted).sum(axis=0)
        better = errors < least
        best[:, :, better], least[better] = each[:, :, better], errors[better]
    b = axes @ best / sd[:, None]
    # The sample mean of s is part of what cancels, so it stays in until all blocks are joined.
    fitted = np.concatenate([slopes[run] @ own for run, own in zip(runs, b, strict=True)])
    return Directions(b, fitted - fitted.mean(axis=0))


def _principal_axes(values: Floats) -> tuple[Floats, Floats]:
    """(column, axis) unit vectors, and the sum of squares along each, from the smaller product."""
    is_wide = values.shape[1] > len(values)
    sizes, vectors = np.linalg.eigh(values @ values.T if is_wide else values.T @ values)
    kept = sizes > 1e-13 * sizes[-1]
    sizes, vectors = sizes[kept], vectors[:, kept]
    return values.T @ vectors / np.sqrt(sizes) if is_wide else vectors, sizes


def _without(rows: Floats, moments: Floats) -> Floats:
    """Solves (I - rows'rows) x = moments, in the smaller of its two forms."""
    size, width = rows.shape
    if width <= size:
        return np.asarray(np.linalg.solve(np.eye(width) - rows.T @ rows, moments), np.float64)
    return moments + rows.T @ np.linalg.solve(np.eye(size) - rows @ rows.T, rows @ moments)


def block_parts(
    evaluate: Evaluate,
    draws: Floats,
    standard: Floats,
    found: Directions,
    blocks: Blocks,
    watched: Callable[[list[slice]], Iterable[slice]] = iter,
) -> tuple[Singles, Singles]:
    """The plain u_bn of standardised quantities, and z_bn, as (quantity, block, unit).

    The derivative is a difference, so that any model that can be evaluated has one.
    """
    size, n_draws = standard.shape[1], len(draws)
    # A constant in the log densities would cost digits.
    origin = evaluate(draws[:1])[0].astype(np.float64)
    plain, controls = np.empty((2, size, len(blocks), len(origin)), np.float32)
    total, rng = np.zeros(len(origin)), np.random.default_rng(0)
    thinning = int(np.clip(len(origin) // _UNITS_PER_THINNING, *_THINNING))

    def summed(weights: NDArray[Any], points: Floats) -> Floats:
        runs = slices(len(points), _VALUES_PER_CALL // len(origin))
        return np.asarray(sum(weights[run].T @ (evaluate(points[run]) - origin) for run in runs))

    for block, run in enumerate(watched(blocks.runs())):
        points, signs = draws[run], _alternating(run.stop - run.start, thinning)
        weights = np.column_stack([np.ones(len(points)), signs, standard[run], found.fitted[run]])
        sums = summed(weights, points)
        points, signs = points[signs != 0], signs[signs != 0, None]
        moved = points + _STEP * signs * found.b[block].T[:, None, :]
        # In single precision a step would round the same way at every draw, unless it is dithered.
        moved += np.spacing(np.abs(points)) * rng.uniform(-0.5, 0.5, points.shape)
        changes = summed(np.kron(np.eye(size), signs), moved.reshape(-1, draws.shape[1])) - sums[1]
        derivative = changes * (blocks.shares[block] / (_STEP * len(points)))
        plain[:, block] = sums[2 : 2 + size] / (n_draws - 1)
        controls[:, block] = derivative - sums[2 + size :] / (n_draws - 1)
        total += sums[0]
    for parts, values in ((plain, -standard), (controls, found.fitted)):
        for part, own in zip(parts, blocks.sums(values).T, strict=True):
            part += np.outer(own / (n_draws - 1), total / n_draws)
    return plain, controls


def _alternating(size: int, thinning: int) -> Floats:
    """+1 and -1 at an even number of a block's draws, and 0 between them."""
    count = min(2 * max(size // (2 * thinning), 1), size)
    signs = np.zeros(size)
    signs[np.arange(count) * size // count] = np.resize([1, -1], count)
    return signs


def amounts_and_gain(
    plain: Singles, controls: Singles, design: Design, blocks: Blocks
) -> tuple[Floats, float]:
    """For the (block, unit) parts of one quantity: how much of each block's z to add.

    The gain is the scores' noise variance without z, over that with it.
    """
    root = np.sqrt(design.weights)
    u, z = (design.centred(each.T.astype(np.float64)).T * root for each in (plain, controls))

    def noise(parts: Floats) -> Floats:
        return parts - np.outer(blocks.shares, parts.sum(axis=0))

    u, own, tiny = noise(u), noise(z), np.finfo(float).tiny
    cross, squares = (u * own).sum(axis=1), (own * own).sum(axis=1)
    amounts = np.clip((cross - cross.sum()) / (squares.sum() - squares + tiny), 0, 1)
    left = np.square(u + noise(amounts[:, None] * z)).sum()
    return amounts, float(np.square(u).sum() / (left + tiny))
