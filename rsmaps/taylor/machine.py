"""Runs a tape. A register is a row: one Taylor series, or the floats of many trajectories."""

import math

import numpy as np

from rsmaps._jit import jit
from rsmaps._types import Array
from rsmaps.taylor.algebra import Algebra, algebra, compose, multiply, power
from rsmaps.taylor.tape import (
    ADD,
    ATAN2,
    CONSTANT,
    COS,
    EXP,
    LOG,
    LOOKUP,
    MULTIPLY,
    POWER,
    SCALE,
    SHIFT,
    SIN,
    SUBTRACT,
    TANH,
    Tape,
)

# Order zero: every column is a number of its own.
FLOATS = algebra(0, 1)


def call(tape: Tape, products: Algebra, inputs: Array) -> Array:
    registers = np.zeros((tape.registers, inputs.shape[1]))
    registers[: len(inputs)] = inputs
    run(tape, products, registers, inputs.shape[1])
    return registers[tape.outputs]


@jit
def run(tape: Tape, products: Algebra, x: Array, size: int) -> None:
    code, constants = tape.code, tape.constants
    series = len(products.sizes) > 1
    for step in range(len(code)):
        operation = code[step, 0]
        out, a, b = np.uint64(code[step, 1]), np.uint64(code[step, 2]), np.uint64(code[step, 3])
        c = constants[step]
        if operation == ADD:
            for k in range(size):
                x[out, k] = x[a, k] + x[b, k]
        elif operation == SUBTRACT:
            for k in range(size):
                x[out, k] = x[a, k] - x[b, k]
        elif operation == SCALE:
            for k in range(size):
                x[out, k] = c * x[a, k]
        elif operation == SHIFT or operation == CONSTANT:  # noqa: SIM109 (numba compiles this form best)
            added = 0.0 if series else c
            for k in range(size):
                x[out, k] = x[a, k] + added if operation == SHIFT else added
            if series:
                x[out, 0] += c
        elif operation == MULTIPLY and series:
            multiply(products, x[a], x[b], x[out], size)
        elif operation == MULTIPLY:
            for k in range(size):
                x[out, k] = x[a, k] * x[b, k]
        elif operation == POWER and series:
            power(products, x[a], c, x[out], size)
        elif operation == POWER:
            _power_of_floats(x[a], c, x[out], size)
        elif series:
            _function_of_series(tape, products, x, step, size)
        else:
            _function_of_floats(tape, x, step, size)


@jit
def _power_of_floats(a: Array, exponent: float, result: Array, size: int) -> None:
    # The powers in gravity, by square roots: ten times as fast as the general routine.
    if exponent == -1.5:
        for k in range(size):
            result[k] = 1 / (a[k] * math.sqrt(a[k]))
    elif exponent == -2.5:
        for k in range(size):
            result[k] = 1 / (a[k] * a[k] * math.sqrt(a[k]))
    elif exponent == -0.5:
        for k in range(size):
            result[k] = 1 / math.sqrt(a[k])
    elif exponent == 0.5:
        for k in range(size):
            result[k] = math.sqrt(a[k])
    elif exponent == -1:
        for k in range(size):
            result[k] = 1 / a[k]
    else:
        for k in range(size):
            result[k] = a[k] ** exponent


@jit
def _piece(tape: Tape, t: float) -> tuple[int, float]:
    """The piece of the table and the place in it, which is NaN outside the table."""
    place = (t - tape.table_start) / tape.table_width
    if not 0 <= place < len(tape.table):
        return 0, np.nan
    return int(place), 2 * (place - int(place)) - 1


@jit
def _function_of_floats(tape: Tape, x: Array, step: int, size: int) -> None:
    operation, out, a, b = tape.code[step]
    table = tape.table
    for k in range(size):
        if operation == LOOKUP:
            piece, place = _piece(tape, x[a, k])
            for column in range(table.shape[1]):
                value = 0.0
                for n in range(table.shape[2] - 1, -1, -1):
                    value = value * place + table[piece, column, n]
                x[out + column, k] = value
        elif operation == EXP:
            x[out, k] = math.exp(x[a, k])
        elif operation == LOG:
            x[out, k] = math.log(x[a, k])
        elif operation == SIN:
            x[out, k] = math.sin(x[a, k])
        elif operation == TANH:
            x[out, k] = math.tanh(x[a, k])
        elif operation == COS:
            x[out, k] = math.cos(x[a, k])
        else:
            x[out, k] = math.atan2(x[a, k], x[b, k])


@jit
def _function_of_series(tape: Tape, products: Algebra, x: Array, step: int, size: int) -> None:
    """Composes the function's own Taylor series, about the constant term, with the rest."""
    operation, out, a, b = tape.code[step]
    argument, centre = x[a], x[a, 0]
    if operation == LOOKUP:
        piece, place = _piece(tape, centre)
        taylor = tape.table[piece].copy()
        for column in taylor:
            for n in range(len(column)):
                for m in range(len(column) - 2, n - 1, -1):
                    column[m] += place * column[m + 1]
                column[n] *= (2 / tape.table_width) ** n
    else:
        taylor = np.zeros((1, len(products.sizes)))
        factorial = 1.0
        for n in range(len(products.sizes)):
            factorial *= max(n, 1)
            if operation == EXP:
                taylor[0, n] = math.exp(centre) / factorial
            elif operation == LOG:
                taylor[0, n] = -((-1 / centre) ** n) / n if n else math.log(centre)
            elif operation == TANH:
                # From y' = 1 - y², which cannot overflow as exponentials do.
                slope = 1.0 if n == 1 else 0.0
                for m in range(n):
                    slope -= taylor[0, m] * taylor[0, n - 1 - m]
                taylor[0, n] = slope / n if n else math.tanh(centre)
            elif operation == ATAN2:
                taylor[0, n] = n % 2 * (2 - n % 4) / n if n else math.atan2(centre, x[b, 0])
            else:
                turn = n + (operation == COS)
                value = math.cos(centre) if turn % 2 else math.sin(centre)
                taylor[0, n] = (1 - turn % 4 // 2 * 2) * value / factorial
    if operation == ATAN2:
        # The tangent of the angle from the centre's own direction.
        across, along, inverse, argument = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
        for k in range(size):
            across[k] = x[b, 0] * x[a, k] - centre * x[b, k]
            along[k] = x[b, 0] * x[b, k] + centre * x[a, k]
        power(products, along, -1.0, inverse, size)
        multiply(products, across, inverse, argument, size)
    compose(products, taylor, argument, x[out : out + len(taylor)], size)
