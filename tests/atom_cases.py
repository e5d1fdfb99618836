"""One or more uses of every atom. A new atom needs one entry here."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dcmodel.expressions.log_gap import log_gap

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(5, 3)), RNG.normal(size=(4, 2))
P = A.T @ A
C = RNG.normal(size=(3, 3)) + 1j * RNG.normal(size=(3, 3))
BIG = RNG.normal(size=(7000, 3))
STACK = RNG.normal(size=(2, 2, 3))

# The kinds of variable, by the name of the lambda's argument. p, q and Q are positive.
SHAPES = {
    "x": (3,), "y": (3,), "X": (3, 4), "T": (2, 3, 4), "s": (), "v": (4,), "long": (12,),
    "p": (3,), "q": (), "Q": (3, 4), "S": (3, 3), "D": (3, 3), "E": (2, 3, 3),
    "z": (3,), "Z": (3, 2), "H": (3, 3), "G": (3, 3),
}  # fmt: skip
ATTRIBUTES = {"S": "symmetric", "D": "symmetric", "E": "symmetric", "z": "complex"}
ATTRIBUTES |= {"Z": "complex", "H": "hermitian", "G": "hermitian"}


def variable(name):
    return cp.Variable(
        SHAPES[name], name=name, **({ATTRIBUTES[name]: True} if name in ATTRIBUTES else {})
    )


def draw(name, rng, ties=False):
    """A value inside the domain. With `ties` it is made of a few small whole numbers."""

    def numbers():
        shape = SHAPES[name]
        return np.array(rng.integers(-1, 2, shape), float) if ties else rng.normal(size=shape)

    value = numbers() + 1j * numbers() if name in "zZHG" else numbers()
    if name in "DG":
        return value @ value.conj().T + np.eye(3)
    if name in "SEH":
        return value + value.conj().swapaxes(-1, -2)
    return np.abs(value) + 0.5 if name in "pqQ" else value


CASES = [
    # affine
    lambda X, v: X + v,
    lambda X, x: X - cp.reshape(x, (3, 1), order="F"),
    lambda T, v, s: T + v + s,
    lambda x: A @ x - 1,
    lambda x: BIG @ x,
    lambda X: BIG @ X,
    lambda X: X.T @ BIG.T,
    lambda x: x @ A.T,
    lambda X: X @ B,
    lambda X: A @ X @ B[:, 0],
    lambda X: sp.csr_array(A) @ X @ sp.csc_matrix(B),
    lambda T: STACK @ T,
    lambda T: T @ B,
    lambda X: cp.multiply(sp.csr_array(A[:4].T), X) / 3,
    lambda X: X / B[:, 0],
    lambda X: X[1:, ::-2],
    lambda X: X[[0, 2, 2], [1, 1, 3]],
    lambda X: X[A[:4].T > 0],
    lambda T: T[1, :, None, 2],
    lambda X: cp.reshape(X, (2, 6), order="C"),
    lambda T: cp.transpose(T, (1, 2, 0)),
    lambda T: cp.sum(T, axis=(0, 2), keepdims=True),
    lambda X: cp.sum(X, axis=1) - cp.mean(X),
    lambda x, y: cp.vstack([x, y, np.ones(3)]),
    lambda x, s: cp.hstack([x, s, 2]),
    lambda T: cp.concatenate([T, 2 * T], axis=1),
    lambda X, x: cp.concatenate([X, x], axis=None),
    lambda x: cp.diag(x, 1),
    lambda S: cp.diag(S, -1),
    lambda S: cp.upper_tri(S),
    lambda S: cp.trace(S),
    lambda E: cp.trace(E),
    lambda X: cp.cumsum(X, axis=1),
    lambda X: cp.cumsum(X, axis=None),
    lambda long: cp.cumsum(long),
    lambda long: cp.cumsum(cp.vstack([long, cp.abs(long)]), axis=1),
    lambda X: cp.diff(X, axis=1),
    lambda X: cp.kron(B, X),
    lambda X: cp.kron(X, B),
    lambda x: cp.convolve(B[:, 0], x),
    lambda x: cp.outer(x, B[:, 0]),
    lambda S: cp.psd_wrap(S) + cp.symmetric_wrap(S),
    lambda T: cp.einsum("ijk,kl->il", T, B),
    lambda z: cp.conj(C @ z) * (1 - 2j),
    lambda Z: cp.real(C @ Z) + cp.imag(Z.H @ C).T,
    # elementwise
    lambda X: cp.abs(X),
    lambda X: cp.square(X),
    lambda x: x**4,
    lambda p: p**3,
    lambda p: cp.power(p, 1.5, approx=False),
    lambda Q: cp.sqrt(Q),
    lambda p: cp.inv_pos(p),
    lambda x: x**1 + x**0,
    lambda X: cp.exp(X),
    lambda Q: cp.log(Q),
    lambda p: cp.log1p(p),
    lambda p: log_gap(p),
    lambda p: cp.entr(p),
    lambda p, q: cp.kl_div(p, q),
    lambda Q: cp.rel_entr(Q, Q[0]),
    lambda x: cp.logistic(x),
    lambda X: cp.huber(X, 0.7),
    lambda x: cp.xexp(cp.pos(x)),
    lambda X, v: cp.maximum(X, v, 0),
    lambda X, s: cp.minimum(X, s),
    lambda x: cp.pos(x) + cp.neg(x) + cp.scalene(x, 2, 3),
    lambda x: cp.log_normcdf(x),
    lambda p: cp.loggamma(p),
    # reductions
    lambda X: cp.max(X),
    lambda T: cp.max(T, axis=(0, 1), keepdims=True),
    lambda X: cp.min(X, axis=1),
    lambda X: cp.ptp(X, axis=0),
    lambda X: cp.norm1(X, axis=0, keepdims=True),
    lambda X: cp.norm_inf(X, axis=1),
    lambda x: cp.norm_inf(x),
    lambda X: cp.norm(X, 2, axis=1),
    lambda X: cp.norm(X, 2, axis=0) ** 2,
    lambda X: cp.sum_squares(cp.norm(X, 2, axis=0)),
    lambda X: cp.norm(X, "fro") + cp.norm(X, 1) + cp.mixed_norm(X, 2, 1),
    lambda x: cp.pnorm(x, 3),
    lambda p: cp.pnorm(p, 0.5),
    lambda p: cp.harmonic_mean(p),
    lambda X: cp.sum_squares(X, axis=0),
    lambda T: cp.sum_squares(T, axis=1, keepdims=True),
    lambda X, q: cp.quad_over_lin(X, q, axis=1),
    lambda x: cp.quad_form(x, P),
    lambda x: cp.quad_form(x, -sp.csr_array(P)),
    lambda x: cp.quad_form(x, np.diag([1.0, 0, 2])),
    lambda X: cp.log_sum_exp(X, axis=0),
    lambda X: cp.sum_largest(X, 2.5),
    lambda X: cp.sum_largest(X, 3, axis=1),
    lambda T: cp.sum_largest(T, 2, axis=(0, 2), keepdims=True),
    lambda x: cp.sum_largest(x, 5),
    lambda X: cp.sum_smallest(X, 2),
    lambda long: cp.cvar(long, 0.8),
    lambda X: cp.dotsort(X, [3, -1, 0.5]),
    lambda X: cp.cummax(X, axis=1),
    lambda long: cp.cummax(long),
    lambda p: cp.geo_mean(p, [1, 0, 2]),
    lambda Q: cp.geo_mean(Q, axis=1),
    lambda p: cp.inv_prod(p),
    lambda X: cp.tv(X),
    lambda long: cp.std(long) + cp.var(long),
    # matrices
    lambda S: cp.lambda_max(S),
    lambda E: cp.lambda_max(E),
    lambda S: cp.lambda_min(S),
    lambda S: cp.lambda_sum_largest(S, 1.5),
    lambda X: cp.sigma_max(X),
    lambda X: cp.normNuc(X),
    lambda D: cp.log_det(D),
    lambda D: cp.tr_inv(D),
    lambda D: cp.von_neumann_entr(D),
    lambda x, D: cp.matrix_frac(x, D),
    lambda X, D: cp.matrix_frac(X, D),
    # complex
    lambda z: cp.abs(C @ z),
    lambda z: cp.abs(z) ** 2,
    lambda Z: cp.norm1(Z, axis=0) + cp.norm_inf(Z, axis=0),
    lambda z: cp.norm(z - 1j) + cp.pnorm(z, 3),
    lambda Z: cp.sum_squares(Z),
    lambda z: cp.quad_form(z, C.conj().T @ C),
    lambda Z: cp.normNuc(Z) + cp.sigma_max(Z),
    lambda H: cp.lambda_max(H) + cp.lambda_sum_largest(H, 2),
    lambda G: cp.log_det(G),
    lambda z, G: cp.matrix_frac(z, G),
]
if hasattr(cp, "block"):  # from CVXPY 1.10 on
    CASES += [
        lambda X, q: cp.huber(X, 0.7, q),
        lambda s, q: cp.huber(s, t=cp.sqrt(q)),
        lambda x: cp.huber(x, 2, 0.3),
        lambda X, x: cp.block([[X, np.eye(3)], [np.ones(4), x]]),
        lambda T: cp.hstack([T, 2 * T]),
        lambda T: cp.norm(T, "nuc", axis=(2, 0)) + cp.norm(T, 1, axis=(0, 2)),
        lambda T: cp.norm(T, 2, axis=(1,), keepdims=True),
        lambda X: cp.norm(X, 2, axis=(1,)) + cp.norm1(X, axis=(1,)) + cp.norm_inf(X, axis=(-1,)),
        lambda T: cp.std(T, axis=(0, 2)),
        lambda X: cp.cvar(X, 0.4, axis=1),
        lambda E: cp.trace(E @ P),
    ]


def build(case):
    """The case's expression, and its variables."""
    variables = [variable(name) for name in case.__code__.co_varnames[: case.__code__.co_argcount]]
    return case(*variables), variables


def label(case):
    return f"line{case.__code__.co_firstlineno}"
