from ._api import minimize_bilevel
