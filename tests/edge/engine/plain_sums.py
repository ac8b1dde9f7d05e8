"""The one model's sums on both mastoids, in plain numpy from docs/model.md and docs/priors.md.

Each mastoid has n coordinates. The whitened mean y, (2n,), holds its first row and then its second.
"""

import numpy as np
from scipy.special import logsumexp, softmax

RIVAL_SIZES_UV = 0.01 * 2.5 ** np.arange(15)
ANGLES = np.radians(np.arange(0, 180, 1))
# By how many steps of size a rival's part across its pattern is smaller, with the chance of each. 99 makes it absent.
SPREADS = {0: 0.04, 1: 0.08, 2: 0.12, 3: 0.1, 4: 0.08, 6: 0.08, 99: 0.5}
DRAWS = 60


def pulse_angle(pulse, profile):
    """The pulse's own pattern, from the mean over the bins before the clean ones. Both arrays are (2, bins).

    `profile` is the mean over most or all of the interval, and gives each channel's baseline.
    """
    ipsi, contra = np.linalg.svd(pulse - np.median(profile, axis=1, keepdims=True)).U[:, 0]
    return np.arctan2(contra, ipsi)


def placed(q, pattern, form):
    """A form, (n, shapes), as it shows in y, (2n, shapes), with this pattern on ipsi and contra."""
    return np.kron(np.linalg.solve(q, pattern)[:, None], form)


def unit(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def log_mean(logs):
    return logsumexp(logs) - np.log(np.size(logs))


def pattern_prior(expected, angles):
    """The chance of each angle, (angles,)."""
    away = (angles - expected + np.pi / 2) % np.pi - np.pi / 2
    near = np.exp(-0.5 * (away / 0.3) ** 2)
    return 0.995 * near / near.sum() + 0.005 / len(angles)


def log_likelihoods(y, forms, sizes_uv):
    """ln L, (forms, sizes), for y, (2n,), and forms, (forms, 2n, shapes). Also the source's posterior mean, (2n,)."""
    powers, axes = np.linalg.eigh(forms.mT @ forms)  # (forms, shapes) and (forms, shapes, shapes)
    columns = forms @ axes  # (forms, 2n, shapes), which are orthogonal
    matches = (y @ columns)[:, None]  # (forms, 1, shapes)
    variances = sizes_uv[:, None] ** 2  # (sizes, 1)
    gains = 1 + variances * powers[:, None]  # (forms, sizes, shapes)
    weights = variances * matches / gains
    logs = np.sum(weights * matches - np.log(gains), axis=-1) / 2
    return logs, np.einsum("fs,fsk,fyk->y", softmax(logs), weights, columns)


class Rival:
    """One kind of rival. Its combinations are (forms, angles, sizes, spreads)."""

    def __init__(self, forms, expected_angle, q, sizes_uv=RIVAL_SIZES_UV, angles=ANGLES):
        self.sizes = len(sizes_uv)
        powers, self.axes = np.linalg.eigh([form @ form.T for form in forms])  # axes are (forms, n, n)
        self.powers = np.maximum(powers, 0)  # (forms, n)
        along = unit(angles) @ np.linalg.inv(q).T  # (angles, 2)
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        self.turns = np.stack([along, along @ [[0, 1], [-1, 0]]], axis=1)  # (angles, along and across, 2)

        # The last variance is 0, and stands for a part that is absent.
        self.variances = np.append(sizes_uv**2 / np.linalg.det(q), 0)  # (sizes + 1,)
        self.smaller = np.maximum(np.arange(self.sizes)[:, None] - list(SPREADS), -1)  # (sizes, spreads)
        chances = pattern_prior(expected_angle, angles)[:, None, None] * list(SPREADS.values())
        chances /= len(forms) * self.sizes
        self.log_prior = np.log(np.broadcast_to(chances, (len(forms), len(angles), self.sizes, len(SPREADS))))

    def log_terms(self, y):
        """ln of prior times L, for each combination. The parts along and across a pattern are independent."""
        turned = self.turns @ (y.reshape(2, -1) @ self.axes)[:, None]  # (forms, angles, 2, n)
        gains = 1 + self.powers[:, None, :, None] * self.variances  # (forms, 1, n, sizes + 1)
        logs = (turned**2 @ (1 - 1 / gains) - np.log(gains).sum(axis=2, keepdims=True)) / 2
        return self.log_prior + logs[:, :, 0, : self.sizes, None] + logs[:, :, 1][..., self.smaller]

    def whitener(self, form, angle, size, spread):
        """The matrix, (2n, 2n), that makes this rival and the noise together white; and ln of its determinant."""
        gains = 1 + np.outer(self.variances[[size, self.smaller[size, spread]]], self.powers[form]).ravel()
        turn = np.kron(self.turns[angle], self.axes[form].T)
        return turn / np.sqrt(gains)[:, None], -np.log(gains).sum() / 2

    def with_source(self, y, forms, sizes_uv, combination):
        """ln L of one combination, by its flat index, with a source; and that source's posterior mean, (2n,)."""
        whitener, log_det = self.whitener(*np.unravel_index(combination, self.log_prior.shape))
        white = whitener @ y
        logs, mean = log_likelihoods(white, whitener @ forms, sizes_uv)
        return (y @ y - white @ white) / 2 + log_det + log_mean(logs), np.linalg.solve(whitener, mean)

    def beside(self, y, forms, sizes_uv):
        """ln L, averaged over this rival and a source beside it; and the source's posterior mean, (2n,).

        The whole sum is too long, so this is importance sampling. The draws follow the rival's posterior for the mean
        itself, for the mean less the source as fitted alone, and for the mean less the source as fitted beside it.
        They can miss a rival that only becomes likely once the source is fitted together with it.
        """
        alone = self.log_terms(y)
        _, fitted = self.with_source(y, forms, sizes_uv, alone.argmax())
        rests = y - log_likelihoods(y, forms, sizes_uv)[1], y - fitted
        proposal = (softmax(alone) + sum(softmax(self.log_terms(rest)) for rest in rests)).ravel() / 3
        drawn = np.searchsorted(np.cumsum(proposal), (np.arange(DRAWS) + 0.5) / DRAWS)
        drawn, counts = np.unique(drawn, return_counts=True)
        each = [self.with_source(y, forms, sizes_uv, at) for at in drawn]
        logs, means = map(np.array, zip(*each, strict=True))  # (drawn,) and (drawn, 2n)
        logs += self.log_prior.ravel()[drawn] + np.log(counts / DRAWS / proposal[drawn])
        return logsumexp(logs), softmax(logs) @ means

    def log_whole_sum(self, y, forms, sizes_uv):
        """The same ln L as `beside` gives, but summed over every combination. That suits forms with few shapes.

        With C for the covariance of rival and noise, eliminating the shapes from [F y]ᵀ C⁻¹ [F y], with 1 / s² added
        to their diagonal, leaves yᵀ (C + s² F Fᵀ)⁻¹ y. The pivots give the determinant.
        """
        gains = 1 + self.powers[:, :, None] * self.variances  # (rival's forms, n, sizes + 1)

        def both_parts(each):
            """From (..., along and across, sizes + 1) to (..., sizes, spreads)."""
            return each[..., 0, :-1, None] + each[..., 1, self.smaller]

        log_dets = np.log(gains).sum(axis=1)[:, None, None].repeat(2, axis=2)
        base = (self.log_prior + (y @ y - both_parts(log_dets)) / 2).ravel()  # (combinations,)
        logs = []
        for form in forms:
            columns = np.column_stack([form, y]).T.reshape(-1, 2, len(y) // 2)  # (columns, 2, n)
            turned = np.einsum("apc,ick,fkn->ifapn", self.turns, columns, self.axes, optimize=True)
            pairs = turned[:, None] * turned  # (columns, columns, rival's forms, angles, 2, n)
            products = np.ascontiguousarray(both_parts(pairs @ (1 / gains)[:, None]))
            products = products.reshape(len(columns), len(columns), -1)
            for size_uv in sizes_uv:
                left, growth = products, 1
                while len(left) > 1:
                    pivot = left[0, 0] + size_uv**-2
                    growth *= pivot * size_uv**2
                    taken = left[1:, :1] * (left[0, 1:] / pivot)
                    left = np.subtract(left[1:, 1:], taken, out=taken)
                logs.append(np.logaddexp.reduce(base - (left[0, 0] + np.log(growth)) / 2))
        return log_mean(logs)
