"""Write mixing_extremes.csv, in multiprecision and by a method that shares nothing with dshape's.

In Euclidean time z the leg is a sum of four Frobenius series, which converge everywhere. They are
summed with enough digits to survive every cancellation, and the leg is set to zero at a large z.
"""

import itertools
import sys
from pathlib import Path

import mpmath as mp

# The legs out of (π, π̇, σ, σ̇), and whether the last two are a gradient pair.
VERTICES = {
    "pidot3": (1, 1, 1, False),
    "sigma_pidot2": (2, 1, 1, False),
    "pidot_sigma2": (1, 2, 2, False),
    "pidot_sigmadot2": (1, 3, 3, False),
    "sigma3": (2, 2, 2, False),
    "pidot_dpi2": (1, 0, 0, True),
    "sigma_dpi2": (2, 0, 0, True),
    "sigmadot_dpi_dsigma": (3, 0, 2, True),
}
TRIANGLES = [("1", "1"), ("0.5", "0.5"), ("0.25", "0.75"), ("0.002", "1")]
# The first model is the least accurate of mixing.csv, so it has all of that file's triangles.
MORE = [("0.7", "0.85"), ("0.25", "1"), ("0.1", "0.95"), ("0.02", "1")]
# ρ, μ² and c_s
MODELS = [
    ("0.01", "4", "0.1"),
    ("0.01", "4", "3"),
    ("2", "0", "1"),
    ("2", "-0.25", "0.3"),
    ("0.5", "-1", "2"),
    ("1", "-2.2201", "1"),
    ("20", "4", "1"),
    ("20", "400", "1"),
    ("1", "400", "0.3"),
    ("8", "1", "10"),
    ("20", "9", "0.03"),
    ("0.0001", "36", "10"),
]


def frobenius(s, first, rho, mass, c, reach):
    """Return the coefficients of z^(s + 2n) in (π, π̇, σ, σ̇), enough of them for z up to `reach`."""
    (pi, sigma), rows = first, []
    for n in range(int(1.9 * max(c, 1) * reach) + 100):
        e = s + 2 * n
        if n:
            p = c**2 * pi / (3 - e)
            sigma = (sigma + rho * p) / (e * (e - 3) + mass)
            pi = (rho * sigma - p) / e
        rows.append((pi, -e * pi, sigma, -e * sigma))
    return s, rows


def value(series, z):
    s, rows = series
    total, power, z2 = [0] * 4, z**s, z**2
    for n, row in enumerate(rows):
        terms = [a * power for a in row]
        total = [a + b for a, b in zip(total, terms, strict=True)]
        pairs = zip(terms, total, strict=True)
        if n > 3 and all(mp.mag(a) < mp.mag(b) - mp.mp.prec for a, b in pairs):
            break
        power *= z2
    return mp.matrix(total)


def amplitudes(basis, nu, reach):
    """Return the four coefficients that meet the conditions at z = 0 and vanish at `reach`."""
    if mp.im(nu):
        twist = 1j * mp.exp(-mp.pi * mp.im(nu))
        pair = [[0, 0, 1, twist], [0, 0, 1j, -1j * twist]]
    else:
        up, down = (mp.expjpi(-s / 2) for s, _ in basis[2:])
        pair = [[0, 0, up, 0], [0, 0, 0, down]]
    free, fixed = mp.matrix([[1, 0, 0, 0], [0, 1j, 0, 0], *pair]).T, mp.matrix([0, 1, 0, 0])
    ends = [value(series, reach) for series in basis]
    ends = mp.matrix([[end[field] for end in ends] for field in (0, 2)])

    def stacked(m):
        return mp.matrix(m.apply(mp.re).tolist() + m.apply(mp.im).tolist())

    return fixed - free * mp.lu_solve(stacked(ends * free), stacked(ends * fixed))


def shapes(rho, mu2, c, triangles):
    reach = 22 / min(float(c), 1) + 3 * float(rho) + 2 * abs(float(mu2)) ** 0.5
    mp.mp.dps = 100 + int(0.5 * max(float(c), 1) * reach)
    rho, c, reach = mp.mpf(rho), mp.mpf(c), mp.mpf(reach)
    mu2 = mp.mpf(mu2) + mp.mpf("1e-15")  # parts the series at degenerate masses
    mass, nu = mu2 + 2.25, mp.sqrt(-mu2)
    starts = [(mp.mpf(0), (1, 0)), (mp.mpf(3), ((1 - rho**2 / mass) / 3, -rho / mass))]
    starts += [(s, (rho / s, 1)) for s in (1.5 + nu, 1.5 - nu)]
    basis = [frobenius(s, first, rho, mass, c, reach) for s, first in starts]
    d = amplitudes(basis, nu, reach)
    gain, digits = mp.re(c**3 * d[0]), mp.mp.dps
    step = 8 / (40 + mp.log(gain) + 3 * abs(nu) + rho)
    times = [reach * mp.exp(-n * step) for n in range(int((mp.log(reach * gain) / 2 + 25) / step))]

    def leg(z):
        with mp.workdps(min(digits, 100 + int(0.5 * max(c, 1) * z))):
            return list(
                sum((a * value(b, z) for a, b in zip(d, basis, strict=True)), mp.zeros(4, 1))
            )

    legs = {k: [leg(mp.mpf(k) * z) for z in times] for k in set(itertools.chain(*triangles))}
    mp.mp.dps = 100

    def lowest(k, field):
        """Return the first terms of a leg at the last node, and their powers."""
        return [
            (a * rows[n][field] * (mp.mpf(k) * times[-1]) ** (s + 2 * n), s + 2 * n)
            for a, (s, rows) in zip(d, basis, strict=True)
            for n in range(2)
            if rows[n][field]
        ]

    for (vertex, (*fields, gradient)), (x, y) in itertools.product(VERTICES.items(), triangles):
        total, power, done = 0, 2 * gradient - 3, {}
        for ks in itertools.permutations((x, y, "1")):
            chosen = tuple(sorted(zip(ks, fields, strict=True)))
            if chosen not in done:
                columns = [[row[field] for row in legs[k]] for k, field in chosen]
                rows = zip(times, *columns, strict=True)
                done[chosen] = mp.fsum(z**power * f * g * h for z, f, g, h in rows)
                # The nodes below the last sum geometrically, which also continues a divergence.
                for (f, i), (g, j), (h, k) in itertools.product(*(lowest(*leg) for leg in chosen)):
                    ratio = mp.expm1(step * (i + j + k + power))
                    done[chosen] += times[-1] ** power * f * g * h / ratio
            ka, kb, kc = map(mp.mpf, ks)
            total += done[chosen] * ((ka**2 - kb**2 - kc**2) / 2 if gradient else 1)
        norm = step * c**4.5 / (8 * mp.pi * gain**1.5 * mp.mpf(x) * mp.mpf(y))
        yield vertex, x, y, f"{float(norm * mp.re(total)):.11e}", f"{float(gain):.11e}"


if __name__ == "__main__":
    with Path(__file__).with_name("mixing_extremes.csv").open("w") as file:
        print("rho,mu_squared,c_s,vertex,x,y,s,R", file=file)
        for model in MODELS:
            for row in shapes(*model, TRIANGLES + MORE * (model == MODELS[0])):
                print(*model, *row, sep=",", file=file, flush=True)
            print(*model, file=sys.stderr)
