"""What a case file would return, found by following its assignments."""

from collections.abc import Iterator

import numpy as np

from derbid.grid import limits
from derbid.grid.matlab.expressions import Expression, Value, Workspace, scalar
from derbid.grid.matlab.tokens import NotUnderstoodError, Token, statements


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's index functions return, in their order, which is not always that of the columns.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_BLOCKS = {"if", "for", "parfor", "while", "switch", "try"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "endfunction"}
_HARMLESS = {"clc", "disp", "fprintf", "format", "warning"}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def evaluate_script(text: str) -> dict[str, Value]:
    """The fields of the case, by their names in MATPOWER's version 2.

    An assignment that is not understood spoils only what it assigns, and whatever is computed
    from that. Any other such statement might change anything, so it is raised.
    """
    workspace = Workspace()
    outputs = ["mpc"]
    for count, tokens in enumerate(_executed(statements(text), workspace)):
        if tokens[0].text != "function":
            _execute(tokens, workspace, outputs)
        elif count == 0:
            outputs = [token.text for token in _sides(tokens)[0][1:] if token.kind == "name"]
        else:
            break
    variables = workspace.variables
    if len(outputs) > 1:
        fields = zip(_VERSION_1_OUTPUTS, outputs, strict=False)
        return {field: variables[name] for field, name in fields if name in variables}
    prefix = f"{outputs[0]}." if outputs else "mpc."
    return {
        name.removeprefix(prefix): variables[name] for name in variables if name.startswith(prefix)
    }


def _executed(source: Iterator[list[Token]], workspace: Workspace) -> Iterator[list[Token]]:
    """The statements that MATLAB would reach, with each `if` decided."""
    open_ifs: list[int] = []
    for tokens in source:
        word, line = tokens[0].text, tokens[0].line
        if word == "return":
            return
        if word == "if":
            if _enter_true_branch(tokens, source, workspace):
                open_ifs.append(line)
            if len(open_ifs) > limits.NESTING:
                reason = f"'if' is nested beyond the limit of {limits.NESTING}"
                raise NotUnderstoodError(line, reason)
        elif word in ("else", "elseif") and open_ifs:
            _skip_to(_ENDS, source, open_ifs.pop())
        elif word in _ENDS and len(tokens) == 1:
            del open_ifs[-1:]
        elif word in _BLOCKS or word in ("else", "elseif"):
            raise NotUnderstoodError(line, f"{word!r} is not read")
        else:
            yield tokens
    if open_ifs:
        raise NotUnderstoodError(open_ifs[-1], "this 'if' has no 'end'")


def _enter_true_branch(
    tokens: list[Token], source: Iterator[list[Token]], workspace: Workspace
) -> bool:
    """Skip to the first branch of an `if` that holds, or past its end if none does."""
    while tokens[0].text in ("if", "elseif"):
        condition = Expression(tokens[1:], workspace, tokens[0].line).value()
        if condition.size and condition.all():
            return True
        tokens = _skip_to({"else", "elseif", *_ENDS}, source, tokens[0].line)
    if len(tokens) > 1:
        raise NotUnderstoodError(tokens[0].line, f"{tokens[0].text!r} must stand alone")
    return tokens[0].text == "else"


def _skip_to(words: set[str], source: Iterator[list[Token]], line: int) -> list[Token]:
    depth = 0
    for tokens in source:
        if depth == 0 and tokens[0].text in words:
            return tokens
        if tokens[0].text == "else" and len(tokens) > 1:
            raise NotUnderstoodError(tokens[0].line, "'else' must stand alone")
        depth += (tokens[0].text in _BLOCKS) - (tokens[0].text in _ENDS)
    raise NotUnderstoodError(line, "this 'if' has no 'end'")


def _sides(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    """What stands left and right of "=". Without one, all of it is on the right."""
    for position, token in enumerate(tokens):
        if token.kind == "=":
            return tokens[:position], tokens[position + 1 :]
    return [], tokens


def _execute(tokens: list[Token], workspace: Workspace, outputs: list[str]) -> None:
    left, right = _sides(tokens)
    first, call = tokens[0], "".join(token.text for token in right[:4]).removesuffix("()")
    if not left and call == "define_constants":
        for constants in _INDEX_FUNCTIONS.values():
            workspace.variables |= {name: scalar(number) for name, number in constants.items()}
    elif left and first.kind == "[" and call in _INDEX_FUNCTIONS:
        names = [token.text for token in left if token.kind in ("name", "~")]
        numbers = map(scalar, _INDEX_FUNCTIONS[call].values())
        workspace.variables.update(zip(names, numbers, strict=False))
    elif left and first.kind == "name" and [first.text] != outputs and not _runs_text(right):
        try:
            workspace.assign(first.text, _assigned(left, right, workspace))
        except NotUnderstoodError as error:
            workspace.assign(first.text, error)
    elif left and call == "struct" and not workspace.variables:
        return
    elif left or first.text not in _HARMLESS:
        words = "".join(token.text for token in tokens[:12]).strip()[:40]
        raise NotUnderstoodError(first.line, f"{words!r} is not read, and may change the network")


def _runs_text(tokens: list[Token]) -> bool:
    return any(token.text in ("eval", "evalc", "evalin") for token in tokens)


def _assigned(left: list[Token], right: list[Token], workspace: Workspace) -> Value:
    """The new value of the variable that `left` begins with."""
    line = left[0].line
    if len(left) == 1 and [token.kind for token in right] == ["string"]:
        return right[0].text[1:-1]
    if len(left) == 1 and right and right[0].kind == "{":
        return "cells"  # No table that is read may be a cell array.
    value = Expression(right, workspace, line).value()
    if len(left) == 1:
        return value
    matrix, rows, columns = Expression(left, workspace, line).target()
    shape = (len(rows), len(columns))
    if value.size == 0 and 0 not in shape:
        raise NotUnderstoodError(line, "deleting rows or columns is not read")
    if value.size != 1:
        if np.squeeze(value).shape != tuple(length for length in shape if length != 1):
            raise NotUnderstoodError(line, "the two sides of '=' differ in size")
        value = value.reshape(shape)
    matrix[np.ix_(rows, columns)] = value
    return matrix
