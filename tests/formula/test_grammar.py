"""The grammar, as tables of strings."""

import itertools

import patsy
import pytest

from tests.formula.reading import read

TERMS = {
    "L.x + L1.w + L2.z + L.L.a": "L.x + L.w + L2.z + L2.a",
    "L0.x + L.F.w": "x + w",
    "L(0/2).x": "x + L.x + L2.x",
    "L(0:2).x": "x + L.x + L2.x",
    "L(2).x": "L2.x",
    "L(-1/1).x": "F.x + x + L.x",
    "F(0/2).x": "x + F.x + F2.x",
    "L(1/2).(a + b)": "L.a + L2.a + L.b + L2.b",
    "L(1/2).L.x": "L2.x + L3.x",
    "L(0/1).D.x": "D.x + LD.x",
    "L(0/2).x - L.x": "x + L2.x",
    "F.x + D.x + L.D.x + D.L.w": "F.x + D.x + LD.x + LD.w",
    "LD.z + L2D.a + D.D.b": "LD.z + L2D.a + D2.b",
    "L.x + L1.x + L(1/1).x": "L.x",
    "L.log(x) + log(L.w) + L.np.log(z)": "L.log(x) + log(L.w) + L.np.log(z)",
    "L.y:x + L.C(g)": "L.y:x + L.C(g)",
    "L.(a:b) + D.(a:b) + D.a:b": "L.a:L.b + D.(a:b) + D.a:b",
    "L.(a*b)": "L.a + L.b + L.a:L.b",
    "I(L1.y**2) + I(L.(a+b)/2)": "I(L.y ** 2) + I(L.(a + b) / 2)",
    "L.(x > 0)": "L.(x > 0)",
    "within(a + b) + within(L.x) + x:mean(w)": "within(a) + within(b) + within(L.x) + x:mean(w)",
    "I(a|b) + Q('c|d') + L.Q(\"odd name\")": "I(a | b) + Q('c|d') + L.Q(\"odd name\")",
    "C(g, Treatment('a ~ b'))": "C(g, Treatment('a ~ b'))",
    "L + D + F + C + exp": "L + D + F + C + exp",
    "L.L + D.D + C(C) + exp(exp)": "L.L + D.D + C(C) + exp(exp)",
    "pred(L(0/1).x + w) + uncorr(endog(z))": "x + L.x + w + z",
    "L.pred(x) + pred(w):z": "L.x + w:z",
    "\n  L.y\n  + x\t": "L.y + x",
}


@pytest.mark.parametrize(("text", "terms"), TERMS.items())
def test_terms(text, terms):
    spec = read(f"y ~ {text}")
    assert " + ".join(str(regressor.term) for regressor in spec.regressors) == terms
    assert read(str(spec)) == spec


PARTS = {
    "y ~ x": "y ~ x",
    "y ~ x |": "y ~ x",
    "y ~ x | |": "y ~ x",
    "y ~ 1 | f": "y ~ 1 | f",
    "y ~ x | f + endog(g)": "y ~ x | f + corr(g)",
    "y ~ x | iv(z)": "y ~ x | | iv(z)",
    "y ~ x | | iv(z)": "y ~ x | | iv(z)",
    "y ~ x | 1 | iv(z,)": "y ~ x | | iv(z)",
    "y ~ x | gmm(x) + iv(z + w)": "y ~ x | | gmm(x, lags=(2, None)) + iv(z + w)",
    "y ~ x | f | gmm(x, eq='level', lags=[0, 0])": 'y ~ x | f | gmm(x, lags=(0, 0), eq="level")',
    "y ~ x | gmm(x, lags=(-1, 3), collapse=True)": "y ~ x | | gmm(x, lags=(-1, 3), collapse=True)",
    "y ~ x | iv(L(1/2).z, transform=False)": "y ~ x | | iv(L.z + L2.z, transform=False)",
    "y ~ x | f | iv(z, stage=2)": "y ~ x | f | iv(z, stage=2)",
    "y ~ 0 + x": "y ~ 0 + x",
    "y ~ x - 1": "y ~ 0 + x",
    "y ~ -1 + x": "y ~ 0 + x",
    "y ~ x | 0 + f": "y ~ 0 + x | f",
    "y ~ C(year) + x": "y ~ x + C(year)",
    "a + b ~ L.(a + b) + x": "a + b ~ L.a + L.b + x",
}


@pytest.mark.parametrize(("text", "written"), PARTS.items())
def test_parts(text, written):
    assert str(read(text)) == written


def test_a_category_of_the_time_column_is_the_time_effects():
    assert read("y ~ C(year) + x") == read("y ~ x", True) == read("y ~ x + C(year)", True)


def test_the_algebra_of_terms_is_patsys():
    operands = ("a", "(a + b)", "(x + w + a) ** 2", "x:z", "log(b)")
    triples = list(itertools.permutations(operands, 3))
    for number, (first, second) in enumerate(itertools.product("+-*/:", repeat=2)):
        for a, b, c in triples[number % 7 :: 7]:
            text = f"y ~ {a} {first} {b} {second} {c}"
            theirs = patsy.ModelDesc.from_formula(text).rhs_termlist[1:]
            expected = [{factor.name() for factor in term.factors} for term in theirs]
            assert [set(map(str, r.term.factors)) for r in read(text).regressors] == expected, text
