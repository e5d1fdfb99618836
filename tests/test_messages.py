"""What the library says, and that following it works."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import dcmodel as dc

from support import solve, worked_example


def wells():
    x = cp.Variable()
    return cp.Problem(cp.Minimize(x**4 - 3 * x**2 + x))


CALLS = {
    "cvxpy": lambda **options: wells().solve(method="dc", **options),
    "solve": lambda **options: worked_example()[0].solve(**options),
    "iterate": lambda **options: worked_example()[0].iterate(**options),
    "search": lambda **options: worked_example()[0].search(**options),
    "prove": lambda **options: worked_example()[0].prove(**options),
    "minimize": lambda **options: dc.minimize(np.sum, np.sum, [1.0], **options),
    "subgradient": lambda **options: dc.subgradient_method(np.sum, [1.0], **options),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("budjet", "budget"),
        ("maxiter", "max_iter"),
        ("timelimit", "time_limit"),
        ("tau_ini", "penalty"),
        ("k_ccp", "budget"),
        ("ep", "tol"),
        ("zzz", "zzz"),
    ],
)
def test_a_wrong_option_gets_the_right_name(call, typed, meant):
    with pytest.raises(TypeError, match=meant) as caught:
        CALLS[call](**{typed: 3})
    assert "Settings" not in str(caught.value)


@pytest.mark.parametrize(("typed", "meant"), [("budjet", "budget"), ("tau_ini", "penalty")])
def test_a_slip_is_not_handed_to_a_named_solver(typed, meant):
    with pytest.raises(TypeError, match=meant):
        wells().solve(method="dc", solver="CLARABEL", **{typed: 3})


def test_a_power_that_hides_a_sign_warns_and_the_advice_works():
    q = cp.Variable(name="q")
    with pytest.warns(UserWarning, match=r"dc\.power\(q, 6\)") as caught:
        cp.Problem(cp.Minimize(q**6 - 3 * q**2 + q)).solve(method="dc")
    assert caught[0].filename == __file__
    grid = np.linspace(-2, 2, 400_001)
    signed = cp.Problem(cp.Minimize(dc.power(q, 6) - 3 * q**2 + q))
    assert signed.solve(method="dc", budget=20) == pytest.approx(min(grid**6 - 3 * grid**2 + grid))


def test_no_warning_where_the_sign_is_known_or_free():
    free, positive, boxed = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(bounds=[1, 2])
    with warnings.catch_warnings(action="error"):
        values = [
            solve(cp.Minimize(term), constraints).value
            for term, constraints in [
                (positive**3, []),
                ((boxed - 1) ** 3, []),
                (free**3, [free >= 0]),
                (free**4, []),
                (free**1.5, []),
            ]
        ]
    assert values == pytest.approx([0] * 5, abs=1e-6)


def test_a_result_says_that_it_resumed():
    problem, _ = worked_example()
    results = [problem.solve(), problem.solve(), problem.search(budget=2), problem.solve(x0=[1, 1])]
    assert [result.resumed for result in results] == [False, True, True, False]
    assert ["give x0" in repr(result) for result in results] == [False, True, True, False]


def test_verbose_keeps_the_objective_apart_from_the_penalty(capsys):
    x = cp.Variable(2)
    solve(cp.Minimize(cp.sum(x)), [x[0] * x[1] >= 4, x >= 0], x0=[1, 1], verbose=True)
    header, event, first, *_ = capsys.readouterr().out.splitlines()
    assert header.split()[1:4] == ["objective", "violation", "weight"]
    assert "Newton (interior point), accepted" in event and [
        float(cell) for cell in first.split()[1:3]
    ] == [
        2,
        3,
    ]


def test_verbose_announces_a_restart(capsys):
    x = cp.Variable()
    solve(cp.Minimize(x), [x**2 >= 4, cp.abs(x) <= 1], verbose=True)
    assert "Restart from the start, with a firm weight." in capsys.readouterr().out


def test_a_verbose_search_has_a_header(capsys):
    worked_example()[0].search(budget=3, verbose=True)
    header, *rows = capsys.readouterr().out.splitlines()
    assert (header.split(), len(rows)) == (["run", "move", "value", "best", "status"], 3)


def test_explain_shows_a_product_as_typed():
    a, b = cp.Variable(3, name="a"), cp.Variable(3, name="b")
    text = dc.Problem.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.multiply(a, b))))).explain()
    assert "a * b" in text and "**2" not in text
