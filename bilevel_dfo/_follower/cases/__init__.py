"""The worst cases of a robust problem: the working set, and where its cases come from."""
