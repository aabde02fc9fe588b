from __future__ import annotations
from ._paper.method import conn_vicente
from ._run.driver import drive
from ._run.linear_input import read_start
from ._run.settings import read_settings
from ._run.statement import read_objective, read_statement

def minimize_bilevel(fu, fl, x0u, x0l, args=(), method=None, *, bounds=None, constraints=(), tol=None, callback=None, options=None):
    x0, y0 = read_start(x0u, "x0u"), read_start(x0l, "x0l")
    nu = len(x0)
    statement = read_statement(read_objective(fu, args, nu, "fu"), fl and read_objective(fl, args, nu, "fl"), x0, y0, bounds, constraints)
    return drive(conn_vicente, statement, read_settings(options, tol, nu, len(y0)), callback)
