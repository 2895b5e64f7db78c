"""Each solver's iteration as the corrected algorithm box has it, in plain NumPy on the uncompressed G.

They share no code with the kernels. The tests and the benchmark check that both give the same iterates.
What depends on G alone, its norm and C-ADMM's inverse, is computed before the first step.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from offgrid_cli.types import Real

Iterates = Iterator[Real]


def norms(x: Real) -> Real:
    s, p = x.reshape(2, -1)
    return np.sqrt(s * s + p * p)


def project(x: Real, r: float) -> Real:
    s, p = x.reshape(2, -1)
    foot = np.maximum((s + r * np.abs(p)) / (1 + r * r), 0)
    inside = np.abs(p) <= r * s
    return np.concatenate([np.where(inside, s, foot), np.where(inside, p, np.sign(p) * r * foot)])


def into_balls(x: Real, radius: float) -> Real:
    return (x.reshape(2, -1) * (radius / np.maximum(norms(x), radius))).ravel()


def shrink(x: Real, threshold: float) -> Real:
    return x - into_balls(x, threshold)


def cadmm(G: Real, y: Real, r: float, eta: float, rho: float) -> Iterates:
    small_inverse = np.linalg.inv(G @ G.T + rho * np.eye(len(G)))
    x, u1, u2, u3 = np.zeros((4, G.shape[1]))
    while True:
        v = x - u1 / rho
        z1 = v - G.T @ (small_inverse @ (G @ v - y))
        z2 = shrink(x - u2 / rho, eta / rho)
        z3 = project(x - u3 / rho, r)
        x = (z1 + z2 + z3 + (u1 + u2 + u3) / rho) / 3
        u1, u2, u3 = u1 + rho * (z1 - x), u2 + rho * (z2 - x), u3 + rho * (z3 - x)
        yield z2


def aspg(G: Real, y: Real, r: float, eta: float, l1: bool, mu: float, gamma: float) -> Iterates:
    def smoothed(x: Real, error: Real) -> float:
        nu = norms(x)
        u = np.minimum(eta * nu / mu, 1)
        return 0.5 * error @ error + eta * nu @ u - 0.5 * mu * u @ u

    smallest_step = 1 / (np.linalg.norm(G, 2) ** 2 + (0 if l1 else eta**2 / mu))
    x, before = np.zeros((2, G.shape[1]))
    step = 1.0
    for k in count(1):
        w = x + k / (k + 3) * (x - before)
        error = G @ w - y
        if l1:
            u = np.concatenate([np.minimum(eta / mu * norms(w), 1), np.zeros(len(w) // 2)])
        else:
            u = into_balls(eta / mu * w, 1)
        gradient = G.T @ error + eta * u
        while True:
            z = project(w - step * gradient, r)
            if step <= smallest_step:
                break
            move = z - w
            if smoothed(z, G @ z - y) <= smoothed(w, error) + gradient @ move + move @ move / (2 * step):
                break
            step = max(gamma * step, smallest_step)
        before, x = x, z
        yield x


def mlfbf(G: Real, y: Real, r: float, eta: float, coupling: float) -> Iterates:
    lipschitz = np.linalg.norm(G, 2) ** 2
    c = coupling * lipschitz
    step = 0.99 / (lipschitz + c)
    x, v = np.zeros((2, G.shape[1]))
    while True:
        y1 = x - step * (G.T @ (G @ x - y) + c * v)
        y2 = v + step * c * x
        p1, p2 = project(y1, r), into_balls(y2, eta / c)
        q1 = p1 - step * (G.T @ (G @ p1 - y) + c * p2)
        q2 = p2 + step * c * p1
        x, v = x - y1 + q1, v - y2 + q2
        yield p1


def egt(G: Real, y: Real, r: float, eta: float, l1: bool, radius: float) -> Iterates:
    def ball(u: Real) -> Real:
        return u / max(1, np.linalg.norm(u))

    def balls(u: Real) -> Real:
        return np.concatenate([np.clip(u[:groups], -1, 1), np.zeros(groups)]) if l1 else into_balls(u, 1)

    groups = G.shape[1] // 2
    squared_norm = np.linalg.norm(G, 2) ** 2 + eta**2
    mu1 = 2 * np.sqrt(squared_norm * (1 + groups)) / radius
    mu2 = radius * np.sqrt(squared_norm / (1 + groups))
    u1, u2 = ball(-y / mu2), np.zeros(2 * groups)
    x = project(-mu2 / squared_norm * (G.T @ u1), r)
    for k in count():
        tau = 2 / (k + 3)
        if k % 2 == 0:
            x = (1 - tau) * x + tau * project(-(G.T @ u1 + eta * u2) / mu1, r)
            v1, v2 = ball((G @ x - y) / mu2), balls(eta * x / mu2)
            u1, u2 = (1 - tau) * u1 + tau * v1, (1 - tau) * u2 + tau * v2
            x = project(x - mu2 / squared_norm * (G.T @ v1 + eta * v2), r)
            mu1 *= 1 - tau
        else:
            u1 = (1 - tau) * u1 + tau * ball((G @ x - y) / mu2)
            u2 = (1 - tau) * u2 + tau * balls(eta * x / mu2)
            best = project(-(G.T @ u1 + eta * u2) / mu1, r)
            x = (1 - tau) * x + tau * best
            u1 = ball(u1 + mu1 / squared_norm * (G @ best - y))
            u2 = balls(u2 + mu1 / squared_norm * eta * best)
            mu2 *= 1 - tau
        yield x


def sdco(G: Real, y: Real, r: float, epsilon: float, round_steps: int | None, floor: float) -> Iterates:
    def cone(x: Real) -> Real:
        s, p = x.reshape(2, -1)
        return c * np.concatenate([p - r * s, -p - r * s])

    def pull(z: Real, w: Real) -> Real:
        upper, lower = w.reshape(2, -1)
        return G.T @ z - c * np.concatenate([-r * (upper + lower), upper - lower])

    c = 0.3 * np.linalg.norm(G, 2)
    centre, x, w_mean, w_lead = np.zeros((4, G.shape[1]))
    z_mean, z_lead = np.zeros((2, len(G)))
    mu = theta = lipschitz = 1.0
    for k in count():
        if round_steps and k and k % round_steps == 0:
            centre, mu, lipschitz = x, max(mu / 2, floor), lipschitz / 2
        z_mix, w_mix = (1 - theta) * z_mean + theta * z_lead, (1 - theta) * w_mean + theta * w_lead
        pull_mix = pull(z_mix, w_mix)
        x_mix = shrink(centre + pull_mix / mu, 1 / mu)
        residual = y - G @ x_mix
        while True:
            step = 1 / (theta * lipschitz)
            z_new = z_lead + step * residual
            z_new *= 1 - step * epsilon / max(np.linalg.norm(z_new), step * epsilon)
            w_new = np.maximum(w_lead + step * cone(x_mix), 0)
            z, w = (1 - theta) * z_mean + theta * z_new, (1 - theta) * w_mean + theta * w_new
            pull_new = pull(z, w)
            x = shrink(centre + pull_new / mu, 1 / mu)
            move = (z - z_mix) @ (z - z_mix) + (w - w_mix) @ (w - w_mix)
            if (x - x_mix) @ (pull_new - pull_mix) <= lipschitz * move:
                break
            lipschitz *= 2
        z_mean, w_mean, z_lead, w_lead = z, w, z_new, w_new
        theta = 2 / (1 + np.sqrt(1 + 4 / theta**2))
        yield x
