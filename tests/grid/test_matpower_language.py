"""The subset of MATLAB. Expected values follow MATLAB's rules, and agree with GNU Octave."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from derbid.grid.matlab import NotUnderstoodError, evaluate_script

VALUES = [
    ("x = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
    ("x = [1, 2,; 3 ... why\n 4 % note; 5\n]", [[1, 2], [3, 4]]),
    ("x = [1 2 ...\n -3]", [[1, 2, -3]]),
    ("x = [-2^2, 2^-1, 2^3^2, 8/4/2, 1 - -1, -2^-2]", [[-4, 0.5, 64, 1, 2, -0.25]]),
    ("x = [1d3 .5 5. 1E-2 -Inf]", [[1000, 0.5, 5, 0.01, -np.inf]]),
    ("a = 2; x = [a (3) a' 12/sqrt(4) (1 -2)]", [[2, 3, 2, 6, -1]]),
    ("x = 2./[1 2].^2", [[2, 0.5]]),
    ("x = [1:3; 6:-2:1]'", [[1, 6], [2, 4], [3, 2]]),
    ("x = [1 2; 3 4]; x = [x; x(end, [2 1])]", [[1, 2], [3, 4], [4, 3]]),
    ("x = [1 2; 3 4]; y = x; y(1, :) = 0; x(:, 2) = [7 8]", [[1, 7], [3, 8]]),
    ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}\n", [[1]]),
    ("s = 'it''s 5% ] ;'; c = {'a' 'b]'; 1 2}; x = 1; disp('x = 2')", [[1]]),
    ("x = 1; if 0, x = 2; if 1, x = 3; end, elseif x, x = 4; else, x = 5; end", [[4]]),
    ("x = 1; if x - 1\n x = 2;\nelse\n x = 3;\nend\nreturn\nx = 4", [[3]]),
    ("define_constants; x = [PD BR_X ANGMIN PF PMAX APF COST]", [[3, 4, 12, 14, 9, 21, 5]]),
    ("[~, B, ~, ~, ~, ~, LOAD] = idx_bus; x = [B LOAD]", [[2, 3]]),
]


def value_of_x(text: str):
    value = evaluate_script(text.replace("x", "mpc.x").replace("idmpc.x", "idx"))["x"]
    if isinstance(value, NotUnderstoodError):
        raise value
    return value


@pytest.mark.parametrize(("text", "expected"), VALUES)
def test_values(text, expected):
    assert value_of_x(text).tolist() == expected


@pytest.mark.parametrize(
    ("text", "line", "reason"),
    [
        ("x = [1 2\n3 4 5\n6 7]", 2, "this row has 3 entries where others have 2"),
        ("\nx = [1 2\n3 4", 2, "never closed"),
        ("x = [1 2; 3 4] * [1 2; 3 4]", 1, "matrix algebra"),
        ("x = 1 / [1 2]", 1, "matrix algebra"),
        ("x = sqrt(-1)", 1, "not a real number"),
        ("x = [1 2i]", 1, "'i' is not read here"),
        ("x = [1 2]; x(1, 3) = 5", 1, "from 1 to 2"),
        ("x = [1 2]; x(1, 0) = 5", 1, "from 1 to 2"),
        ("x = [1; 2]; x(1, :) = []", 1, "deleting"),
        ("x = 1; x += 1", 1, "not read here"),
        ("x = 1;\nfor k = 1:3\nx = 2 * x;\nend", 2, "'for' is not read"),
        ("x = 1;\nif x > 0\nx = 2;\nend", 2, "'>' is not read here"),
        ("x = 1;\nif 0\nx = 2;", 2, "has no 'end'"),
        ("x = 1;\nconvert_units", 2, "may change the network"),
        ("x = 1; y = evalc('x = 2');", 1, "may change the network"),
        ("x = " + "(" * 33 + "1" + ")" * 33, 1, "nested beyond the limit"),
        ("s.k = 2;\ns = other();\nx = s.k", 3, "'s.k' is neither"),
        ("x = 1:1e12", 1, "over the limit"),
        ("x = (1:1e5)' + (1:1e5)", 1, "over the limit"),
    ],
)
def test_what_is_not_understood_is_refused_by_line(text, line, reason):
    with pytest.raises(NotUnderstoodError, match=reason) as raised:
        value_of_x(text)
    assert raised.value.line == line


def test_version_1_returns_its_outputs_by_position():
    fields = evaluate_script("function [base, b, g, br] = old\nbase = 100; b = 1; g = 2; br = 3;")
    expected = {"baseMVA": 100, "bus": 1, "gen": 2, "branch": 3}
    assert {name: value.item() for name, value in fields.items()} == expected


def test_only_the_first_function_counts_whatever_its_result_is_called():
    text = "function net = one\nnet = struct();\nnet.a = 1;\nend\nfunction net = two\nnet.a = 2;"
    assert evaluate_script(text)["a"] == 1


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=4),
    gap=st.sampled_from([" ", "\t", ",", " , ", " ...\n "]),
    row_end=st.sampled_from([";", "\n", ";\n", " % 1 2 3\n", ",;\n\n"]),
)
def test_a_matrix_is_read_back_exactly_in_any_layout(rows, gap, row_end):
    text = row_end.join(gap.join(map(repr, row)) for row in rows)
    assert value_of_x(f"x = [{text}];").tolist() == [list(row) for row in rows]
